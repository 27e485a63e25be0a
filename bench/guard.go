//go:build linux

package main

import (
	"fmt"
	"strings"
)

// goBenchmarks runs the Go benchmarks whose results belong in the table.
func (*lab) goBenchmarks() []figure {
	run := func(pkg, name, count string) string {
		return output("go", "test", "-run", "^$", "-bench", name, "-benchtime", count, pkg)
	}
	var figures []figure
	for line := range strings.Lines(run("./caddymodule", "Guard", "2000000x")) {
		if f := strings.Fields(line); strings.HasPrefix(line, "BenchmarkGuard/") {
			name, _, _ := strings.Cut(strings.ReplaceAll(f[0][len("BenchmarkGuard/"):], "_", " "), "-")
			figures = append(figures, figure{"The guard alone, warm; " + name, fmt.Sprintf("%.2f µs, %s allocations", numberAfter(f[2], "")/1000, f[6])})
		}
	}
	var times []string
	fields := strings.Fields(run("./internal/gateway", "FailedSignIn", "30x"))
	for i, field := range fields {
		if name, ok := strings.CutPrefix(field, "ms/"); ok {
			times = append(times, fmt.Sprintf("%s %.1f ms", name, numberAfter(fields[i-1], "")))
		}
	}
	return append(figures, figure{"A failed sign-in, by the kind of account", strings.Join(times, ", ")})
}
