package redis

import (
	"crypto/x509"
	"os"
	"strings"
	"testing"

	"github.com/gatehouse/gatehouse/internal/testbed"
)

func TestValidateNamesTheRemedyAndNoPassword(t *testing.T) {
	urls := func(urls ...string) Config { return Config{URLs: urls} }
	for want, configs := range map[string][]Config{
		"no URL":             {{}},
		"must begin with":    {urls("u:hunter2@host:6379"), urls("http://:hunter2@host"), urls("")},
		"is not of the form": {urls("redis://u:hunter2/x@host"), urls("redis://u:hunter2%@host"), urls("redis://"), urls("redis://host?password=hunter2"), urls("redis://u:1#hunter2@host")},
		"port out of range":  {urls("redis://host:0"), urls("redis://:hunter2@host:65536")},
		"no database number": {urls("redis://u:1/hunter2@host"), urls("redis://host/-1")},
		"URL 2 mixes":        {urls("redis://a", "rediss://:hunter2@b")},
		"another user":       {urls("redis://:hunter2@a", "redis://:other@b")},
		"another database":   {urls("redis://a/1", "redis://b/2")},
		"give only one":      {{URLs: []string{"redis://:other@a"}, Password: "hunter2"}},
		"write rediss://":    {{URLs: []string{"redis://a"}, Roots: x509.NewCertPool()}},
		"has a brace":        {{URLs: []string{"redis://a"}, Prefix: "{a}"}},
	} {
		for _, config := range configs {
			err := config.Validate()
			says(t, err, want)
			if strings.Contains(err.Error(), "hunter2") {
				t.Errorf("the error shows the password: %v", err)
			}
			says(t, second(Open(config)), want)
		}
	}
}

func TestURLsAreMerged(t *testing.T) {
	got, err := Config{URLs: []string{"rediss://a", "REDISS://me:p%40ss@[::1]:1/3", "rediss://a:6379/"}, Sentinel: "m", Password: "data"}.parse()
	must(t, err)
	equal(t, got, settings{
		addresses: []string{"a:6379", "[::1]:1"}, sentinel: "m", keys: "gatehouse:",
		servers:   dialOptions{user: "me", password: "data", database: 3, tls: true, hosts: []string{"a", "::1"}},
		sentinels: dialOptions{user: "me", password: "p@ss", tls: true, hosts: []string{"a", "::1"}},
	})
}

// documentedUser returns the manual's ACL rule as a line of redis.conf. Every
// kind of deployment is tested as that user.
func documentedUser(t *testing.T) string {
	manual, err := os.ReadFile("../../docs/cluster.md")
	must(t, err)
	_, rest, _ := strings.Cut(string(manual), "\nuser gatehouse ")
	rule, _, _ := strings.Cut(rest, "\n")
	return "user gatehouse " + strings.Replace(rule, ">PASSWORD", ">hunter2", 1)
}

func asDocumentedUser(urls ...string) Config {
	config := Config{Password: "hunter2"}
	for _, url := range urls {
		config.URLs = append(config.URLs, strings.Replace(url, "://", "://gatehouse@", 1))
	}
	return config
}

func TestTLSAndACLUser(t *testing.T) {
	t.Parallel()
	server := testbed.StartRedis(t, testbed.RedisOptions{TLS: true, Password: "admin", Config: []string{documentedUser(t)}})
	config := asDocumentedUser(server.URL() + "/2")
	config.Roots = server.Roots
	conform(t, config)
	denied, _ := server.Do("ACL", "LOG").ToArray()
	equal(t, len(denied), 0)
	if server.Info("db0") != "" || server.Info("db2") == "" {
		t.Error("the keys are not in the URL's database")
	}

	for want, spoil := range map[string]func(*Config){
		"set ca":                       func(c *Config) { c.Roots = x509.NewCertPool() },
		"refused the user or password": func(c *Config) { c.Password = "hunter2, mistyped" },
		"the ACL rule":                 func(c *Config) { c.Prefix = "other" },
	} {
		spoilt := config
		spoil(&spoilt)
		g := openGateway(t, spoilt)
		g.awaitError(want)
		g.cannotAnswer()
		equal(t, g.logged("hunter2"), 0)
	}
}

func TestWrongKindOfServerIsExplained(t *testing.T) {
	t.Parallel()
	master := testbed.StartRedis(t, testbed.RedisOptions{})
	replica := testbed.StartRedis(t, testbed.RedisOptions{Config: []string{"replicaof " + strings.Replace(master.Address, ":", " ", 1)}})
	g := openGateway(t, at(replica))
	g.awaitError("it is a replica")
	g.cannotAnswer()
	openGateway(t, Config{URLs: []string{master.URL(), replica.URL()}}).awaitError("not of a Redis Cluster")
	openGateway(t, Config{URLs: []string{master.URL()}, Sentinel: "name"}).awaitError("sentinels must answer")
}
