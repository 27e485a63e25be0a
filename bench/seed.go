//go:build linux

package main

import (
	"context"
	"crypto/sha256"
	"fmt"
	"log"
	"os"
	"path/filepath"
	"runtime/debug"
	"time"

	"github.com/gatehouse/gatehouse/internal/access"
	"github.com/gatehouse/gatehouse/internal/accounts"
	"github.com/gatehouse/gatehouse/tokenstore"
	"github.com/gatehouse/gatehouse/tokenstore/bolt"
	"github.com/gatehouse/gatehouse/tokenstore/redis"
	"github.com/gatehouse/gatehouse/verifiers/password"
)

const (
	people   = 1000
	lifetime = 8 * time.Hour
)

// inUse is how many of the stored tokens the requests bring.
func inUse() int { return min(*stored, 10_000) }

// A plan says what to fill a store with: so many tokens of 1,000 technicians.
type plan struct {
	count int
	// age is the least age of the tokens that are not in use.
	age time.Duration
	// prefix, if set, takes the place of our own at the start of each token.
	prefix string
	// account and token, if set, change each record.
	account func(*accounts.Account)
	token   func(*tokenstore.Token)
}

// seeded is a store, in a bolt file or on Redis, and the tokens that are in use.
type seeded struct {
	path   string
	redis  *server
	tokens []string
	epochs []tokenstore.Epoch
}

func email(technician int) string { return fmt.Sprintf("technician%d@example.com", technician) }

func seed(store tokenstore.Store, p plan) (s seeded) {
	log.Println("storing", commas(p.count), "tokens")
	ctx := context.Background()
	now := time.Now()
	hash := password.Argon2id("not used")
	store.Watch(func(tokenstore.Change) {})
	all := make([]accounts.Account, people)
	for i := range all {
		all[i] = accounts.Account{
			Name:        fmt.Sprint("technician", i),
			Type:        tokenstore.Technician,
			Email:       email(i),
			Roles:       []string{"helpdesk"},
			Credentials: []tokenstore.Credential{{Hash: hash}},
		}
		if p.account != nil {
			p.account(&all[i])
		}
		all[i] = get(accounts.Clean(all[i]))
		s.epochs = append(s.epochs, tokenstore.Epoch(i+1))
		all[i].Credentials[0].Epochs = s.epochs[i : i+1]
	}
	must(store.CommitAccounts(ctx, get(store.Revision(ctx)), all, nil))

	tokens := make([]tokenstore.Token, p.count)
	for i := range tokens {
		text, _ := access.NewToken()
		text = p.prefix + text[len(p.prefix):]
		at := now.Add(-p.age - time.Duration(p.count-i)*time.Millisecond)
		if i < inUse() {
			s.tokens = append(s.tokens, text)
			at = now
		}
		tokens[i] = tokenstore.Token{
			Hash:    sha256.Sum256([]byte(text)),
			Account: all[i%people].Name,
			Epoch:   s.epochs[i%people],
			Method:  access.Password,
			Address: "203.0.113.100",
			Issued:  at,
			Expires: at.Add(lifetime),
		}
		if p.token != nil {
			p.token(&tokens[i])
		}
	}
	must(store.PutTokens(ctx, tokens)) // in the random order of their hashes, as in real use
	must(store.Close())
	return s
}

func (l *lab) seedBolt(p plan) seeded {
	path := filepath.Join(get(os.MkdirTemp(l.dir, "")), "seed")
	s := seed(get(bolt.Open(path)), p)
	s.path = path
	debug.FreeOSMemory() // now, and not while something is measured
	return s
}

// live returns a store of live tokens, which is made once. Servers get copies.
func (l *lab) live(count int) seeded {
	if _, ok := l.seeds[count]; !ok {
		l.seeds[count] = l.seedBolt(plan{count: count})
	}
	return l.seeds[count]
}

// liveOnRedis returns a Redis with live tokens, which runs until its part ends.
func (l *lab) liveOnRedis() seeded {
	if l.shared.redis == nil || l.shared.redis.ProcessState != nil {
		server := l.redis()
		l.shared = seed(get(redis.Open(redis.Config{URLs: []string{"redis://" + server.address}})), plan{count: *stored})
		l.shared.redis = server
		debug.FreeOSMemory()
	}
	return l.shared
}

func (l *lab) copyOf(path string) string {
	duplicate := l.file("")
	output("cp", path, duplicate)
	output("sync", duplicate)
	l.copies = append(l.copies, duplicate)
	return duplicate
}

func (l *lab) removeCopies() {
	for _, path := range l.copies {
		must(os.Remove(path))
	}
	l.copies = nil
}

func boltAt(path string) string { return "gatehouse {\nstore bolt " + path + "\n}" }
