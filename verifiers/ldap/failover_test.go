package ldap

import (
	"bytes"
	"context"
	"errors"
	"io"
	"net"
	"runtime"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/gatehouse/gatehouse/internal/testbed"
	"github.com/gatehouse/gatehouse/verifiers"
)

// A relay stands before a server, and may hold back what clients send.
type relay struct {
	url      string
	accepted atomic.Int32
}

// startRelay passes on the data for which pass is true. Connections count from 1.
func startRelay(t *testing.T, s *testbed.Slapd, pass func(client net.Conn, number int32, data []byte) bool) *relay {
	t.Helper()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { listener.Close() })
	r := &relay{url: "ldap://" + listener.Addr().String()}
	serve := func(client net.Conn, number int32) {
		defer client.Close()
		server, err := net.Dial("tcp", strings.TrimPrefix(s.URL, "ldap://"))
		if err != nil {
			return
		}
		defer server.Close()
		go func() { _, _ = io.Copy(client, server) }()
		for buffer := make([]byte, 1<<16); ; {
			n, err := client.Read(buffer)
			if err != nil {
				return
			}
			if pass(client, number, buffer[:n]) {
				_, _ = server.Write(buffer[:n])
			}
		}
	}
	go func() {
		for {
			client, err := listener.Accept()
			if err != nil {
				return
			}
			go serve(client, r.accepted.Add(1))
		}
	}()
	return r
}

func hedging(t *testing.T, config Config) *Directory {
	t.Helper()
	d := open(t, config)
	d.hedgeDelay = hedgeDelay
	return d
}

func TestFailover(t *testing.T) {
	first, second := testbed.StartSlapd(t), testbed.StartSlapd(t)
	alice := first.UserDN("alice")
	binds := func() [2]int { return [2]int{first.Binds(t, alice), second.Binds(t, alice)} }

	t.Run("a wrong password is sent once", func(t *testing.T) {
		want := binds()
		want[0]++
		expect(t, signIn(t.Context(), open(t, configFor(first, second)), "alice", "wrong"), verifiers.ErrRejected)
		if got := binds(); got != want {
			t.Errorf("binds are %v, want %v", got, want)
		}
	})
	t.Run("a password that gets no answer is not sent again", func(t *testing.T) {
		for _, fate := range []string{"hangs", "is cut off"} {
			ctx, cancel := context.WithCancel(t.Context())
			defer cancel()
			var sent atomic.Int32
			r := startRelay(t, first, func(client net.Conn, _ int32, data []byte) bool {
				if !bytes.Contains(data, []byte("alice-pw")) {
					return true
				}
				sent.Add(1)
				if fate == "hangs" {
					time.AfterFunc(3*hedgeDelay, cancel)
				} else {
					client.Close()
				}
				return false
			})
			config := configFor(first, second)
			config.URLs[0], config.InsecurePlaintext = r.url, true
			before, d := binds(), open(t, config)
			expect(t, signIn(ctx, d, "alice", "alice-pw"), verifiers.ErrUnavailable, r.url)
			if sent.Load() != 1 || binds() != before {
				t.Errorf("a bind that %s: sent %d times, and binds went from %v to %v", fate, sent.Load(), before, binds())
			}
		}
	})
	t.Run("a restart goes unnoticed", func(t *testing.T) {
		d := open(t, configFor(first))
		expect(t, signIn(t.Context(), d, "alice", "alice-pw"), nil)
		first.Stop()
		first.Start(t)
		expect(t, signIn(t.Context(), d, "alice", "alice-pw"), nil)
	})
	t.Run("so do connections that a firewall forgot", func(t *testing.T) {
		var forgotten atomic.Int32
		r := startRelay(t, first, func(_ net.Conn, number int32, _ []byte) bool { return number > forgotten.Load() })
		config := configFor(first)
		config.URLs[0] = r.url
		d := hedging(t, config)
		expect(t, signIn(t.Context(), d, "alice", "alice-pw"), nil)
		forgotten.Store(r.accepted.Load())
		expect(t, signIn(t.Context(), d, "alice", "alice-pw"), nil)
	})
	t.Run("a stopped server is passed", func(t *testing.T) {
		d := open(t, configFor(first, second))
		entry := find(t, d, "alice")
		first.Stop()
		defer first.Start(t)
		expect(t, d.Verify(t.Context(), entry, "alice-pw"), nil)
	})
	t.Run("a frozen server is passed", func(t *testing.T) {
		d := hedging(t, configFor(first, second))
		expect(t, signIn(t.Context(), d, "alice", "alice-pw"), nil)
		first.Freeze(t)
		defer first.Thaw(t)
		expect(t, signIn(t.Context(), d, "alice", "alice-pw"), nil)
		expectGroups(t, d, "alice", []string{"staff"}, nil)
	})
	t.Run("a hung server is left alone, then tried again", func(t *testing.T) {
		var recovered atomic.Bool
		r := startRelay(t, first, func(net.Conn, int32, []byte) bool { return recovered.Load() })
		config := configFor(first, second)
		config.URLs[0] = r.url
		d, now := hedging(t, config), time.Now()
		d.now = func() time.Time { return now }
		find(t, d, "alice")
		d.hedgeDelay = time.Hour
		for range 3 {
			expect(t, signIn(t.Context(), d, "alice", "alice-pw"), nil)
		}
		if n := r.accepted.Load(); n != 1 {
			t.Errorf("the hung server got %d connections", n)
		}
		recovered.Store(true)
		now = now.Add(avoidTime)
		want := binds()
		want[0]++
		expect(t, signIn(t.Context(), d, "alice", "alice-pw"), nil)
		if got := binds(); got != want {
			t.Errorf("binds are %v, want %v", got, want)
		}
	})
	t.Run("a slow server may still answer", func(t *testing.T) {
		r := startRelay(t, first, func(net.Conn, int32, []byte) bool { time.Sleep(20 * time.Millisecond); return true })
		config := configFor(first)
		config.URLs = []string{r.url, "ldap://" + testbed.Address(testbed.Port(t))}
		d := open(t, config)
		d.hedgeDelay = time.Millisecond
		expect(t, signIn(t.Context(), d, "alice", "alice-pw"), nil)
	})
	t.Run("every call ends with its context", func(t *testing.T) {
		for _, url := range []string{first.URL, first.TLSURL} {
			config := configFor(first)
			config.URLs[0] = url
			d := open(t, config)
			entry := find(t, d, "alice")
			first.Freeze(t)
			for _, call := range []func(context.Context) error{
				func(ctx context.Context) error { _, err := d.Find(ctx, "alice"); return err },
				func(ctx context.Context) error { return d.Verify(ctx, entry, "alice-pw") },
				func(ctx context.Context) error { _, err := d.MemberOf(ctx, entry, []string{"devs"}); return err },
			} {
				ctx, cancel := context.WithTimeout(t.Context(), 50*time.Millisecond)
				err := call(ctx)
				cancel()
				if !errors.Is(err, verifiers.ErrUnavailable) || !errors.Is(err, context.DeadlineExceeded) {
					t.Errorf("got %v", err)
				}
			}
			first.Thaw(t)
			expect(t, signIn(t.Context(), d, "alice", "alice-pw"), nil)
		}
	})
}

func TestPool(t *testing.T) {
	s := testbed.StartSlapd(t)
	accepted := func() int { return strings.Count(s.Log(t), " ACCEPT ") }
	connected := func() int { return accepted() - strings.Count(s.Log(t), " closed") }
	burst := func(d *Directory, meanwhile func()) {
		var calls sync.WaitGroup
		for i := range 200 {
			calls.Go(func() {
				user, want := "alice", error(nil)
				if i%2 == 0 {
					user, want = "bob", verifiers.ErrRejected
				}
				if err := signIn(t.Context(), d, user, "alice-pw"); !errors.Is(err, want) {
					t.Errorf("%s: got %v", user, err)
				}
			})
		}
		meanwhile()
		calls.Wait()
	}

	t.Run("connections are reused and bounded", func(t *testing.T) {
		before := accepted()
		burst(open(t, configFor(s)), func() {})
		if n := accepted() - before; n > 2*maxCalls {
			t.Errorf("200 sign-ins made %d connections", n)
		}
	})
	t.Run("an old connection is replaced", func(t *testing.T) {
		d, before := open(t, configFor(s)), accepted()
		find(t, d, "alice")
		d.now = func() time.Time { return time.Now().Add(2 * maxIdleTime) }
		find(t, d, "alice")
		if n := accepted() - before; n != 2 {
			t.Errorf("made %d connections", n)
		}
	})
	t.Run("Close lets calls finish and leaves nothing", func(t *testing.T) {
		before := runtime.NumGoroutine()
		d := open(t, configFor(s, s))
		d.hedgeDelay = time.Millisecond // so that there are losing attempts to clear away
		expect(t, signIn(t.Context(), d, "alice", "alice-pw"), nil)
		burst(d, d.Close)
		testbed.Eventually(t, "all is closed", func() bool { return connected() <= 0 && runtime.NumGoroutine() <= before })
	})
}
