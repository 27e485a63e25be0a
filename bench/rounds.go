//go:build linux

package main

import (
	"errors"
	"fmt"
	"log"
	"maps"
	"math"
	"math/rand/v2"
	"slices"
)

// A contender takes one sample each time it is called.
type contender func() sample

func load(target *server, script string, connections int) contender {
	return func() sample { return wrk(loadCore, target, script, connections, 1) }
}

// results has each contender's samples, by round.
type results map[string][]sample

// collect runs rounds until it has count good ones. A round with a failed request is
// discarded and run again.
func collect(count int, round func() map[string]sample) results {
	const mostVoid = 5
	r := results{}
	for good, void := 0, 0; good < count; {
		samples := round()
		var faults []error
		for _, s := range samples {
			faults = append(faults, s.fault)
		}
		if err := errors.Join(faults...); err != nil {
			log.Printf("a round is void, for a reply that was no success\n%v", err)
			void++
			if void > mostVoid {
				panic("too many void rounds")
			}
			continue
		}
		for name, s := range samples {
			r[name] = append(r[name], s)
		}
		good++
	}
	return r
}

// alternate is for figures in wall-clock time. After a round to warm up, it runs the
// contenders in turn, in a new order each round, so that drift in the machine's speed
// affects all alike.
func alternate(count int, contenders map[string]contender) results {
	random := rand.New(rand.NewPCG(1, 2))
	names := slices.Sorted(maps.Keys(contenders))
	round := func() map[string]sample {
		random.Shuffle(len(names), func(i, j int) { names[i], names[j] = names[j], names[i] })
		samples := map[string]sample{}
		for _, name := range names {
			samples[name] = contenders[name]()
		}
		return samples
	}
	round()
	return collect(count, round)
}

// A spread is a median between a low and a high value.
type spread struct{ low, median, high float64 }

func (s spread) String() string { return fmt.Sprintf("%.2f (%.2f–%.2f)", s.median, s.low, s.high) }

func quantile(values []float64, q float64) float64 {
	sorted := slices.Sorted(slices.Values(values))
	at := q * float64(len(values)-1)
	return (sorted[int(math.Floor(at))] + sorted[int(math.Ceil(at))]) / 2
}

func rate(s sample) float64 { return s.rate }

func efficiency(s sample) float64 { return s.requests / s.cpu }

func p50(s sample) float64 { return s.p50 }

func p99(s sample) float64 { return s.p99 }

// ratios compares two contenders round by round.
func (r results) ratios(of, to string, measure func(sample) float64) (ratios []float64) {
	for round, s := range r[of] {
		ratios = append(ratios, measure(s)/measure(r[to][round]))
	}
	return ratios
}

func quartiles(values []float64) spread {
	return spread{quantile(values, 0.25), quantile(values, 0.5), quantile(values, 0.75)}
}

func minToMax(values []float64) spread {
	return spread{slices.Min(values), quantile(values, 0.5), slices.Max(values)}
}

func (r results) median(of string, measure func(sample) float64) float64 {
	var values []float64
	for _, s := range r[of] {
		values = append(values, measure(s))
	}
	return quantile(values, 0.5)
}
