//go:build linux

package main

import (
	"cmp"
	"fmt"
	"log"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"
)

// A side is one half of a comparison.
type side struct {
	// start starts fresh processes on the gateway's core. The first gets the requests,
	// and the CPU time of all is counted.
	start func() []*server
	// authorizations are the requests' Authorization headers, which are sent in turn.
	authorizations []string
}

func sideOf(authorizations []string, start func() *server) side {
	return side{func() []*server { return []*server{start()} }, authorizations}
}

// A comparison measures two sides in requests per CPU-second. They run at the same time
// on one core, so whatever slows the machine down slows both alike. Each round has fresh
// processes, because a process's memory layout makes it a little faster or slower for life.
type comparison struct {
	measured, baseline side
	// helper, if set, is a server on the other core whose CPU time is noted too.
	helper *server
	// path is that of the requests, if not the usual one.
	path string
}

// runComparison returns the samples of the measured side as "of", and the baseline's as "to".
func (l *lab) runComparison(name string, c comparison) results {
	sides := [2]side{c.measured, c.baseline}
	path := cmp.Or(c.path, requestPath)
	scripts := [2]string{l.getScriptFor(path, c.measured.authorizations), l.getScriptFor(path, c.baseline.authorizations)}
	first := 0
	r := collect(*pairs, func() map[string]sample {
		defer l.stopServersAfter(len(l.servers))
		first = 1 - first // the sides take turns to start first
		running := startSides(sides, first)

		var samples [2]sample
		helperBefore := cpuSeconds(c.helper)
		concurrently(2, func(i int) {
			before := cpuSeconds(running[i]...)
			samples[i] = wrk(loadCore, running[i][0], scripts[i], connections, *seconds)
			samples[i].cpu = cpuSeconds(running[i]...) - before
		})
		measured, baseline := samples[0], samples[1]
		measured.helperCPU = cpuSeconds(c.helper) - helperBefore
		log.Printf("%s: %.0f against %.0f, %.3f", name, efficiency(measured), efficiency(baseline), efficiency(measured)/efficiency(baseline))
		return map[string]sample{"of": measured, "to": baseline}
	})
	if *profiles != "" {
		l.profileSides(name, sides, scripts)
	}
	return r
}

// startSides starts both sides, beginning with the given one, and warms them up.
func startSides(sides [2]side, first int) (running [2][]*server) {
	running[first] = sides[first].start()
	running[1-first] = sides[1-first].start()
	concurrently(2, func(i int) { warmUp(running[i][0], sides[i].authorizations) })
	return running
}

// profileSides writes a CPU profile of each side while both are under load.
func (l *lab) profileSides(name string, sides [2]side, scripts [2]string) {
	defer l.stopServersAfter(len(l.servers))
	running := startSides(sides, 0)
	tasks := []func(){
		func() { wrk(loadCore, running[0][0], scripts[0], connections, profileSeconds) },
		func() { wrk(loadCore, running[1][0], scripts[1], connections, profileSeconds) },
		func() { profile(running[0], name) },
		func() { profile(running[1], name+"-base") },
	}
	concurrently(len(tasks), func(i int) { tasks[i]() })
}

// warmUp sends a gateway each credential, and enough requests for even the heap of
// `serve` to reach its full size. Memory that is new to a process is slow.
func warmUp(gateway *server, authorizations []string) {
	count := max(len(authorizations), 12_000)
	client := &http.Client{Transport: &http.Transport{MaxIdleConnsPerHost: connections}}
	defer client.CloseIdleConnections()
	inParallel(count, func(i int) {
		request := get(http.NewRequest(http.MethodGet, "http://"+gateway.address+requestPath, nil))
		request.Header.Set("Authorization", authorizations[i%len(authorizations)])
		send(client, request)
	})
}

const profileSeconds = 20

// profile writes the CPU profile of a side's Caddy, which is its last process.
func profile(running []*server, name string) {
	data := fetch(http.MethodGet, running[len(running)-1].admin, fmt.Sprint("/debug/pprof/profile?seconds=", profileSeconds), "", "")
	must(os.WriteFile(filepath.Join(*profiles, name+".prof"), []byte(data), 0o644))
}

// concurrently runs count tasks at once. It passes a panic on to its caller, who cleans up.
func concurrently(count int, task func(i int)) {
	var group sync.WaitGroup
	panics := make([]any, count)
	for i := range count {
		group.Go(func() {
			defer func() { panics[i] = recover() }()
			task(i)
		})
	}
	group.Wait()
	if at := slices.IndexFunc(panics, func(p any) bool { return p != nil }); at >= 0 {
		panic(panics[at])
	}
}

// inParallel runs count tasks, as many at once as a load has connections.
func inParallel(count int, task func(i int)) {
	var taken atomic.Int64
	concurrently(connections, func(int) {
		for i := int(taken.Add(1)); i <= count; i = int(taken.Add(1)) {
			task(i - 1)
		}
	})
}
