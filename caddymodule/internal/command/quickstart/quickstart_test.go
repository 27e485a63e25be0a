package quickstart

import (
	"strings"
	"testing"
)

func TestFrom(t *testing.T) {
	for from, want := range map[string]string{
		"api.example.com":         "`https://api.example.com` {\ngatehouse",
		"api.example.com:8443":    "`https://api.example.com:8443` {\ngatehouse",
		"http://api.example.com/": "`http://api.example.com` {\ngatehouse",
		":8080":                   "`http://:8080` {\ngatehouse",
		"127.0.0.1:8080":          "`http://:8080` {\nbind 127.0.0.1\n",
		"http://localhost:8080":   "`http://:8080` {\nbind 127.0.0.1",
		"localhost":               "`https://localhost` {\nbind 127.0.0.1",
		"api.example.com/api":     "without a path",
		"ftp://example.com":       "not an address",
		"a`b":                     "backtick",
	} {
		plan, err := NewPlan(Options{From: from, To: "localhost:9000", Admin: "off"})
		if (err != nil && !strings.Contains(err.Error(), want)) || (err == nil && !strings.Contains(plan.Caddyfile, want)) {
			t.Errorf("%s: %+v, %v", from, plan, err)
		}
	}
}
