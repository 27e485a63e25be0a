//go:build linux

package main

import (
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"time"
)

// flood measures the shipped gateway on both cores, which it shares with the load.
func (l *lab) flood() []figure {
	s := l.live(people)
	backend := l.backend(bothCores)
	gateway := l.serve(bothCores, l.copyOf(s.path), backend)
	tokens := l.getScript(bearers(s.tokens))
	fetch(http.MethodGet, gateway.address, "/", s.tokens[0], "")

	bad := l.file(`local n = 0
		function request() n = n + 1; return wrk.format("GET", "/", {Authorization = string.format("bearer gh1_%021d%022d", os.time(), n)}) end` + report)
	logSize := func() int64 { return get(os.Stat(gateway.logPath())).Size() }
	wrk(bothCores, gateway, tokens, connections, 2)
	heap := gateway.heap()
	logged := logSize()
	for sent := 0.0; sent < float64(*stored); {
		sent += wrk(bothCores, gateway, bad, connections, 5).requests
	}
	badTokens := fmt.Sprintf("heap %+.1f MiB, log %+d bytes", gateway.heap()-heap, logSize()-logged)

	// Right passwords are never throttled, and Caddy's argon2id takes the most memory.
	hash := strings.TrimSpace(output(l.binary, "hash-password", "--algorithm", "argon2id", "--plaintext", "password"))
	rows := "name,password_hash\n"
	forms := []string{}
	for i := range 200 {
		rows += fmt.Sprintf("flood%d,%q\n", i, hash)
		forms = append(forms, fmt.Sprintf("grant_type=password&username=flood%d&password=password", i))
	}
	signIns := l.signInScript(forms)
	flood := func(gateway *server) string {
		fetch(http.MethodPost, gateway.admin, "/gatehouse/import", "", rows)
		r := alternate(*rounds, map[string]contender{
			"calm": func() sample { return wrk(bothCores, gateway, tokens, connections, 1) },
			"flooded": func() sample {
				done := make(chan sample)
				go func() { done <- wrk(bothCores, gateway, signIns, 200, 2) }()
				defer func() {
					<-done
					time.Sleep(300 * time.Millisecond)
				}()
				time.Sleep(800 * time.Millisecond)
				return wrk(bothCores, gateway, tokens, connections, 1)
			},
		})
		return fmt.Sprintf("%s; %.0f MiB", quartiles(r.ratios("flooded", "calm", rate)), gateway.peakMemory())
	}
	unit := l.caddy(bothCores, boltAt(l.copyOf(s.path)), "gatehouse\nreverse_proxy "+backend.address, "GOGC=200")
	return []figure{
		{"Token traffic during 200 concurrent sign-ins / without; peak resident memory", flood(gateway)},
		{"The same with the systemd unit's `GOGC=200` in place of `serve`", flood(unit)},
		{"Growth from " + commas(*stored) + " different bad tokens", badTokens},
	}
}

// revoke measures from sending a revocation to the end of the token's open stream.
func (l *lab) revoke() []figure {
	events := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Type", "text/event-stream")
		must(http.NewResponseController(w).Flush())
		<-r.Context().Done()
	}))
	defer events.Close()
	blocks, forms := applications(1)
	gateway := func(store string) *server {
		return l.caddy(bothCores, "gatehouse {\n"+store+"\n"+blocks+"}", "gatehouse\nreverse_proxy "+events.URL)
	}
	delay := func(revoking, streaming *server) string {
		var delays []float64
		for range 500 {
			token := signIn(revoking, forms[0])
			stream := call(http.MethodGet, streaming.address, "/", token, "")
			time.Sleep(rand.N(10 * time.Millisecond))
			started := time.Now()
			fetch(http.MethodPost, revoking.address, "/api/token/revoke", "", "token="+token)
			_, _ = io.Copy(io.Discard, stream.Body) // it breaks off
			delays = append(delays, time.Since(started).Seconds()*1000)
			must(stream.Body.Close())
		}
		return fmt.Sprintf("p50 %.1f ms, p99 %.1f ms", quantile(delays, 0.5), quantile(delays, 0.99))
	}
	alone := gateway("")
	shared := "store redis redis://" + l.redis().address
	return []figure{
		{"Revocation to the end of an open stream", delay(alone, alone)},
		{"The same on another gateway, through Redis", delay(gateway(shared), gateway(shared))},
	}
}
