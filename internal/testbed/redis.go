package testbed

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/redis/rueidis"
)

// RedisOptions vary the servers of a test. The zero value is plain TCP, no
// password and no persistence.
type RedisOptions struct {
	// TLS makes every server speak only TLS, to clients and to each other.
	TLS bool
	// Password is that of the default user, on sentinels too.
	Password string
	// Config has more lines of redis.conf, such as "appendonly yes" or
	// "user gatehouse on >secret ~* +@all". Sentinels do not get them.
	Config []string
}

// Redis is one redis-server process: a master, a replica or a sentinel.
type Redis struct {
	// Address is where it listens, also after a Restart.
	Address string
	// Roots verifies it if it speaks TLS, and CAFile holds the same as PEM.
	Roots  *x509.CertPool
	CAFile string

	t        testing.TB
	port     string
	password string
	args     []string
	process  *Process
}

// StartRedis starts a single server and waits until it answers.
func StartRedis(t testing.TB, options RedisOptions) *Redis {
	t.Helper()
	return newRedisSite(t, options).server()
}

// A redisSite makes servers that share a certificate and a password.
type redisSite struct {
	t       testing.TB
	options RedisOptions
	pemFile string
	roots   *x509.CertPool
}

func newRedisSite(t testing.TB, options RedisOptions) redisSite {
	t.Helper()
	site := redisSite{t: t, options: options}
	if options.TLS {
		site.pemFile, site.roots = certifyLoopback(t, t.TempDir())
	}
	return site
}

func (s redisSite) server(config ...string) *Redis {
	s.t.Helper()
	config = append(config, `save ""`, "repl-diskless-sync-delay 0")
	if s.options.Password != "" {
		config = append(config, "masterauth "+strconv.Quote(s.options.Password))
	}
	return s.start(append(config, s.options.Config...))
}

func (s redisSite) start(config []string, flags ...string) *Redis {
	s.t.Helper()
	dir := s.t.TempDir()
	port := Port(s.t)
	r := &Redis{
		Address:  Address(port),
		Roots:    s.roots,
		CAFile:   s.pemFile,
		t:        s.t,
		port:     strconv.Itoa(port),
		password: s.options.Password,
		args:     append([]string{filepath.Join(dir, "redis.conf")}, flags...),
	}
	lines := []string{"bind 127.0.0.1", "dir " + strconv.Quote(dir), "port " + r.port}
	if s.options.TLS {
		lines = append(lines, "port 0", "tls-port "+r.port,
			"tls-auth-clients no", "tls-replication yes", "tls-cluster yes",
			"tls-cert-file "+strconv.Quote(s.pemFile), "tls-ca-cert-file "+strconv.Quote(s.pemFile),
			"tls-key-file "+strconv.Quote(filepath.Join(filepath.Dir(s.pemFile), "key.pem")))
	}
	if r.password != "" {
		lines = append(lines, "requirepass "+strconv.Quote(r.password))
	}
	if err := os.WriteFile(r.args[0], []byte(strings.Join(append(lines, config...), "\n")+"\n"), 0o600); err != nil {
		s.t.Fatal(err)
	}
	r.Restart()
	return r
}

// URL returns the server's URL, without a password.
func (r *Redis) URL() string {
	if r.Roots != nil {
		return "rediss://" + r.Address
	}
	return "redis://" + r.Address
}

// Kill ends the server as kill -9 does.
func (r *Redis) Kill() { r.process.Kill() }

// Restart kills the server if it runs, and starts it on the same port and
// files. It returns once the server answers, which may be while it is loading.
func (r *Redis) Restart() {
	r.t.Helper()
	if r.process != nil {
		r.Kill()
	}
	r.process = Start(r.t, exec.Command(Need(r.t, "redis-server"), r.args...))
	Eventually(r.t, "redis-server answers", func() bool {
		if r.process.Exited() {
			r.t.Fatal("redis-server ended at once")
		}
		return r.Try("INFO", "server").Error() == nil
	})
}

// Try runs a command as the default user, on a connection of its own.
func (r *Redis) Try(command ...string) rueidis.RedisResult {
	option := rueidis.ClientOption{
		InitAddress:         []string{r.Address},
		Password:            r.password,
		ForceSingleClient:   true,
		DisableCache:        true,
		DisableRetry:        true,
		PipelineMultiplex:   -1,
		ClientSetInfo:       rueidis.DisableClientSetInfo,
		RingScaleEachConn:   1,
		ReadBufferEachConn:  4096,
		WriteBufferEachConn: 4096,
	}
	if r.Roots != nil {
		option.TLSConfig = &tls.Config{RootCAs: r.Roots}
	}
	client, err := rueidis.NewClient(option)
	if err != nil {
		return rueidis.NewErrorResult(err)
	}
	defer client.Close()
	ctx, cancel := context.WithTimeout(context.Background(), 10*time.Second)
	defer cancel()
	return client.Do(ctx, client.B().Arbitrary(command...).Build())
}

// Do is Try for a command that must not fail.
func (r *Redis) Do(command ...string) rueidis.RedisResult {
	r.t.Helper()
	result := r.Try(command...)
	if err := result.Error(); err != nil && !rueidis.IsRedisNil(err) {
		r.t.Fatalf("%s at %s: %v", command[0], r.Address, err)
	}
	return result
}

// Info returns a field of INFO, or "" if there is none or the server is down.
func (r *Redis) Info(field string) string {
	text, _ := r.Try("INFO", "everything").ToString()
	_, rest, _ := strings.Cut(text, "\n"+field+":")
	value, _, _ := strings.Cut(rest, "\r")
	return value
}

// AwaitMaster waits until the server is a replica in step with master.
func (r *Redis) AwaitMaster(master *Redis) {
	r.t.Helper()
	Eventually(r.t, "the replica is in step", func() bool {
		return r.Info("master_port") == master.port && r.Info("master_link_status") == "up"
	})
	// A master streams nothing to a new replica until it has heard from it.
	Eventually(r.t, "the replica acknowledges", func() bool {
		master.Try("PUBLISH", "testbed", "") // gives it something to acknowledge
		text, _ := master.Try("INFO", "replication").ToString()
		_, rest, online := strings.Cut(text, "port="+r.port+",state=online,offset=")
		return online && !strings.HasPrefix(rest, "0,")
	})
}

func redisURLs(servers []*Redis) []string {
	urls := make([]string, len(servers))
	for i, server := range servers {
		urls[i] = server.URL()
	}
	return urls
}
