//go:build linux

// Command bench measures the figures of docs/performance.md, and prints them as a
// table. Run it from the root of the checkout, on an otherwise idle machine:
//
//	go run ./bench
//
// It needs Linux and two cores, and installs Debian's wrk, nginx and Redis.
package main

import (
	"flag"
	"fmt"
	"log"
	"os"
	"os/signal"
	"slices"
	"strings"
	"syscall"

	"github.com/dustin/go-humanize"
)

var (
	only      = flag.String("only", "", "run only these parts, comma-separated: proxy, guard, issue, size, sweep, flood, revoke, accounts")
	stored    = flag.Int("stored", 1_000_000, "how many tokens a full store has")
	binary    = flag.String("binary", "", "measure this binary, and build none")
	rounds    = flag.Int("rounds", 31, "issue, sweep and flood: how many turns of one second each side takes")
	rowNames  = flag.String("rows", "", "run only these rows of the proxy part, comma-separated")
	pairs     = flag.Int("pairs", 9, "proxy: how many fresh pairs of processes a row has")
	seconds   = flag.Int("seconds", 4, "proxy: how long each pair is measured")
	against   = flag.String("against", "", "proxy: add the row \"against\", which compares with this other binary")
	chartFile = flag.String("chart", "", "proxy: draw the rows that compare with a bare proxy to this SVG file")
	profiles  = flag.String("profiles", "", "proxy: write CPU profiles of each row's sides, ROW.prof and ROW-base.prof, to this folder")

	chosenRows []string
)

type part struct {
	name    string
	measure func(*lab) []figure
}

var parts = []part{
	{"proxy", (*lab).proxy}, {"guard", (*lab).goBenchmarks}, {"issue", (*lab).issue}, {"size", (*lab).size},
	{"sweep", (*lab).sweep}, {"flood", (*lab).flood}, {"revoke", (*lab).revoke}, {"accounts", (*lab).accounts},
}

func main() {
	log.SetFlags(log.Ltime)
	chosenParts := parseFlags()
	l := newLab()
	defer l.close()
	interrupted := make(chan os.Signal, 1)
	signal.Notify(interrupted, os.Interrupt, syscall.SIGTERM)
	go func() {
		<-interrupted
		l.close()
		os.Exit(1)
	}()
	l.build()

	var table strings.Builder
	for _, p := range parts {
		if len(chosenParts) > 0 && !slices.Contains(chosenParts, p.name) {
			continue
		}
		log.Println("measuring:", p.name)
		for _, f := range p.measure(l) {
			fmt.Fprintf(&table, "| %s | %s |\n", f.name, f.result)
		}
		l.stopServersAfter(0)
		l.removeCopies()
	}
	fmt.Print("| figure | measured |\n|---|---|\n", &table)
}

// parseFlags returns the parts to run, or none for all.
func parseFlags() []string {
	flag.Parse()
	if flag.NArg() > 0 {
		log.Fatalf("%q is not a flag; see -help", flag.Arg(0))
	} else if *stored < people || min(*rounds, *pairs, *seconds) < 1 {
		log.Fatalf("-stored must be %d or more, and -rounds, -pairs and -seconds 1 or more", people)
	}
	if *profiles != "" {
		must(os.MkdirAll(*profiles, 0o755))
	}
	chosenRows = choose("-rows", *rowNames, proxyRows(), func(r row) string { return r.name })
	if len(chosenRows) > 0 {
		*only += ",proxy"
	}
	return choose("-only", *only, parts, func(p part) string { return p.name })
}

func choose[T any](flagName, list string, all []T, nameOf func(T) string) []string {
	var known []string
	for _, one := range all {
		known = append(known, nameOf(one))
	}
	chosen := strings.FieldsFunc(list, func(r rune) bool { return r == ',' || r == ' ' })
	for _, name := range chosen {
		if !slices.Contains(known, name) {
			log.Fatalf("%s has no %q; choose from %s", flagName, name, strings.Join(known, ", "))
		}
	}
	return chosen
}

// A figure is a row of the table.
type figure struct{ name, result string }

func commas(n int) string { return humanize.Comma(int64(n)) }

// must ends the run: a benchmark with a broken part has nothing to report.
func must(err error) {
	if err != nil {
		panic(err)
	}
}

func get[T any](value T, err error) T {
	must(err)
	return value
}
