//go:build linux

package main

import (
	"fmt"
	"strings"
)

const (
	connections = 32
	requestPath = "/api/v2/incidents/42"
)

// report has wrk print what a sample needs.
const report = `
function done(s, latency)
	local e = s.errors
	print("requests:", s.requests, "micros:", s.duration, "p50:", latency:percentile(50), "p99:", latency:percentile(99),
		"refused:", e.status, "broken:", e.connect + e.read + e.write + e.timeout)
end`

// script returns a wrk script that sends the requests in turn. Each is the Lua
// arguments of wrk.format.
func (l *lab) script(requests []string) string {
	return l.file(fmt.Sprintf(`local all, at = {}, 0
		function init()
			for line in io.lines(%q) do all[#all + 1] = wrk.format(loadstring("return " .. line)()) end
		end
		function request() at = at %% #all + 1; return all[at] end`, l.file(strings.Join(requests, "\n"))) + report)
}

func bearers(tokens []string) (authorizations []string) {
	for _, token := range tokens {
		authorizations = append(authorizations, "bearer "+token)
	}
	return authorizations
}

func (l *lab) getScript(authorizations []string) string {
	return l.getScriptFor(requestPath, authorizations)
}

func (l *lab) getScriptFor(path string, authorizations []string) string {
	var requests []string
	for _, authorization := range authorizations {
		requests = append(requests, fmt.Sprintf(`"GET", %q, {Authorization = %q}`, path, authorization))
	}
	return l.script(requests)
}

func (l *lab) signInScript(forms []string) string {
	var requests []string
	for _, form := range forms {
		requests = append(requests, fmt.Sprintf(`"POST", "/api/token", {["Content-Type"] = "application/x-www-form-urlencoded"}, %q`, form))
	}
	return l.script(requests)
}

// A sample is one run of wrk.
type sample struct {
	requests, refused, rate float64
	// p50 and p99 are latencies in milliseconds.
	p50, p99 float64
	// cpu and helperCPU are the seconds that a comparison's side and its helper took.
	cpu, helperCPU float64
	// fault says what went wrong, if any reply was not a success.
	fault error
}

func wrk(cores string, target *server, script string, connections, seconds int) sample {
	text := output("taskset", "-c", cores, "wrk", "-t1", fmt.Sprint("-c", connections), fmt.Sprint("-d", seconds), "--timeout", "10", "-s", script, "http://"+target.address)
	requests := numberAfter(text, "requests:")
	s := sample{
		requests: requests,
		refused:  numberAfter(text, "refused:"),
		rate:     requests / numberAfter(text, "micros:") * 1e6,
		p50:      numberAfter(text, "p50:") / 1000,
		p99:      numberAfter(text, "p99:") / 1000,
	}
	if requests == 0 || s.refused+numberAfter(text, "broken:") > 0 {
		s.fault = fmt.Errorf("%sThe server's log ends:\n%s", text, output("tail", "-n", "3", target.logPath()))
	}
	return s
}
