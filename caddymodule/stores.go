package caddymodule

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"path/filepath"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"

	"github.com/gatehouse/gatehouse/tokenstore"
	"github.com/gatehouse/gatehouse/tokenstore/bolt"
	"github.com/gatehouse/gatehouse/tokenstore/redis"
)

func init() {
	caddy.RegisterModule(new(BoltStore))
	caddy.RegisterModule(new(RedisStore))
}

// A StoreModule is a Caddy module in the namespace gatehouse.stores. To be
// usable in a Caddyfile it also implements caddyfile.Unmarshaler.
type StoreModule interface {
	// StoreKey is the same for two configs only if they may share an open store.
	StoreKey() string

	// OpenStore is called when a config starts, unless the running one has the
	// same key. The store may outlive the module, so it must not use its context.
	OpenStore() (tokenstore.Store, error)
}

// BoltStore keeps everything in one file, for one gateway.
type BoltStore struct {
	// Default: gatehouse/gatehouse.db in Caddy's data directory.
	File string `json:"file,omitempty"`

	path string
}

// CaddyModule returns the Caddy module information.
func (*BoltStore) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: "gatehouse.stores.bolt", New: func() caddy.Module { return new(BoltStore) }}
}

// Provision implements caddy.Provisioner.
func (s *BoltStore) Provision(caddy.Context) error {
	if strings.HasPrefix(s.File, "~/") {
		return errors.New("the file's path starts with ~, which only a shell expands; write {env.HOME} in its place")
	}
	var e expander
	file := e.text("file", s.File)
	if e.err != nil {
		return e.err
	}
	if file == "" {
		file = filepath.Join(caddy.AppDataDir(), "gatehouse", "gatehouse.db")
	}
	path, err := filepath.Abs(file)
	if err != nil {
		return err
	}
	s.path = withoutLinks(path)
	return nil
}

// withoutLinks resolves the symbolic links in a path whose last parts may not exist
// yet. The result is the same before and after the file is created.
func withoutLinks(path string) string {
	if resolved, err := filepath.EvalSymlinks(path); err == nil {
		return resolved
	}
	parent := filepath.Dir(path)
	if parent == path {
		return path
	}
	return filepath.Join(withoutLinks(parent), filepath.Base(path))
}

// StoreKey implements StoreModule.
func (s *BoltStore) StoreKey() string { return s.path }

// OpenStore implements StoreModule.
func (s *BoltStore) OpenStore() (tokenstore.Store, error) { return bolt.Open(s.path) }

// UnmarshalCaddyfile reads:
//
//	bolt [<file>]
func (s *BoltStore) UnmarshalCaddyfile(d *caddyfile.Dispenser) error {
	d.Next()
	d.Args(&s.File)
	if d.NextArg() || d.NextBlock(0) {
		return d.Err("write `store bolt <file>`, with quotes around a path that has spaces")
	}
	return nil
}

// RedisStore keeps everything in Redis or Valkey, for any number of gateways.
type RedisStore struct {
	// redis:// or rediss:// URLs of one server, of nodes of a cluster, or of the
	// sentinels. They may hold a user name and a database number.
	URLs []string `json:"urls,omitempty"`

	// The master's name, if the URLs are those of sentinels.
	Sentinel string `json:"sentinel,omitempty"`

	// The password of the Redis user.
	Password string `json:"password,omitempty"`

	// A PEM file of the authorities that sign the servers' certificates.
	CA string `json:"ca,omitempty"`

	// What every key starts with.
	Prefix string `json:"prefix,omitempty"`

	config redis.Config
	key    string
}

// CaddyModule returns the Caddy module information.
func (*RedisStore) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: "gatehouse.stores.redis", New: func() caddy.Module { return new(RedisStore) }}
}

// Provision implements caddy.Provisioner.
func (s *RedisStore) Provision(ctx caddy.Context) error {
	var e expander
	s.config = redis.Config{
		URLs:     e.list("urls", s.URLs),
		Sentinel: e.text("sentinel", s.Sentinel),
		Password: e.text("password", s.Password),
		Prefix:   e.text("prefix", s.Prefix),
		Roots:    e.roots(s.CA),
		Logger:   ctx.Slogger(),
	}
	if e.err != nil {
		return e.err
	}
	// The key is a hash, so that it holds no password.
	settings := fmt.Appendf(nil, "%q %q %q %q %q",
		s.config.URLs, s.config.Sentinel, s.config.Password, s.config.Prefix, e.file("ca", s.CA))
	s.key = fmt.Sprintf("%x", sha256.Sum256(settings))
	return s.config.Validate()
}

// StoreKey implements StoreModule.
func (s *RedisStore) StoreKey() string { return s.key }

// OpenStore implements StoreModule.
func (s *RedisStore) OpenStore() (tokenstore.Store, error) { return redis.Open(s.config) }

// UnmarshalCaddyfile reads:
//
//	redis <url>... {
//		sentinel <master name>
//		password <secret>
//		ca <pem file>
//		prefix <text>
//	}
func (s *RedisStore) UnmarshalCaddyfile(d *caddyfile.Dispenser) error {
	d.Next()
	head := d.Token()
	s.URLs = d.RemainingArgs()
	if len(s.URLs) == 0 {
		return d.Err("write `store redis <url>...`, such as redis://localhost:6379")
	}
	err := parseBlock(d, "store redis",
		text("sentinel <master name>", &s.Sentinel),
		text("password <secret>", &s.Password),
		text("ca <pem file>", &s.CA),
		text("prefix <text>", &s.Prefix),
	)
	if err != nil {
		return err
	}
	if hasPlaceholder(s.Prefix) || hasPlaceholder(s.URLs...) {
		return nil // Provision checks them
	}
	return at(head, redis.Config{URLs: s.URLs, Sentinel: s.Sentinel, Prefix: s.Prefix}.Validate())
}

// Interface guards
var (
	_ StoreModule           = (*BoltStore)(nil)
	_ caddy.Provisioner     = (*BoltStore)(nil)
	_ caddyfile.Unmarshaler = (*BoltStore)(nil)
	_ StoreModule           = (*RedisStore)(nil)
	_ caddy.Provisioner     = (*RedisStore)(nil)
	_ caddyfile.Unmarshaler = (*RedisStore)(nil)
)
