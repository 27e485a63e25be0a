package oidc

import (
	"context"
	"crypto/tls"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"os"
	"slices"
	"strings"
	"time"

	gooidc "github.com/coreos/go-oidc/v3/oidc"
	"github.com/go-jose/go-jose/v4"

	"github.com/gatehouse/gatehouse/internal/charset"
)

const (
	wellKnown    = "/.well-known/openid-configuration"
	fetchTimeout = 4 * time.Second
	maxReply     = 1 << 20
)

// A source is where a provider's keys come from.
type source struct {
	config Config
	client *http.Client
}

func newSource(config Config) source {
	transport := &http.Transport{
		Proxy:             http.ProxyFromEnvironment,
		TLSClientConfig:   &tls.Config{RootCAs: config.Roots, MinVersion: tls.VersionTLS12},
		DisableKeepAlives: true, // fetches are rare, and this leaves nothing to close
	}
	return source{config: config, client: &http.Client{Transport: safeTransport{transport}}}
}

func (s source) fetch(ctx context.Context) (set keySet, err error) {
	ctx, cancel := context.WithTimeout(ctx, fetchTimeout)
	defer cancel()
	keysAt := s.config.JWKS
	if keysAt == "" {
		set, keysAt, err = s.discover(ctx)
		if err != nil {
			return keySet{}, err
		}
	} else {
		set.issuer = bareIssuer(s.config.Issuer)
		set.otherIssuers = []string{set.issuer + "/"}
	}
	set.keys, err = s.readKeys(ctx, keysAt)
	if err != nil {
		return keySet{}, fmt.Errorf("fetching the keys failed: %w", err)
	}
	return set, nil
}

// place returns the URL or the file from which the keys are found.
func (s source) place() string {
	if s.config.JWKS != "" {
		return s.config.JWKS
	}
	return s.documentURL()
}

// documentURL returns where the discovery document is.
func (s source) documentURL() string {
	if strings.Contains(s.config.Discovery, "/.well-known/") {
		return s.config.Discovery
	}
	if s.config.Discovery != "" {
		return strings.TrimSuffix(s.config.Discovery, "/") + wellKnown
	}
	return bareIssuer(s.config.Issuer) + wellKnown
}

// A discoveryDocument is go-oidc's, with two members that it does not read.
type discoveryDocument struct {
	gooidc.ProviderConfig
	// AccessIssuer is ADFS's issuer of access tokens.
	AccessIssuer string   `json:"access_token_issuer"`
	SubjectTypes []string `json:"subject_types_supported"`
}

// discover returns a key set without its keys, and where those are. go-oidc's NewProvider
// could not read the document at another URL, bound its size, or forgive a final slash.
func (s source) discover(ctx context.Context) (set keySet, keysURL string, err error) {
	data, err := s.get(ctx, s.documentURL())
	if err != nil {
		return keySet{}, "", fmt.Errorf("discovery failed: %w", err)
	}
	var document discoveryDocument
	// A member of the wrong type stays empty, which matters only for the two checked below.
	_ = json.Unmarshal(data, &document)
	if document.JWKSURL == "" {
		return keySet{}, "", fmt.Errorf("discovery failed: %s is no discovery document with a jwks_uri", s.documentURL())
	}
	if bareIssuer(document.IssuerURL) != bareIssuer(s.config.Issuer) {
		return keySet{}, "", fmt.Errorf("the provider calls itself %.200q, not %q", document.IssuerURL, s.config.Issuer)
	}
	set.issuer = document.IssuerURL
	set.publicSubjects = slices.Equal(document.SubjectTypes, []string{"public"})
	if document.AccessIssuer != "" && document.AccessIssuer != document.IssuerURL {
		set.accessIssuer = document.AccessIssuer
		set.otherIssuers = []string{document.AccessIssuer}
	}
	return set, s.reachable(document.JWKSURL), nil
}

// reachable moves a URL on the issuer's host to where the provider is reached.
func (s source) reachable(public string) string {
	if s.config.Discovery == "" {
		return public
	}
	base, _, _ := strings.Cut(s.documentURL(), "/.well-known/")
	issuer := bareIssuer(s.config.Issuer)
	for _, move := range [...][2]string{{issuer, base}, {origin(issuer), origin(base)}} {
		if rest, ok := strings.CutPrefix(public, move[0]+"/"); ok {
			return move[1] + "/" + rest
		}
	}
	return public
}

func origin(address string) string {
	scheme, rest, _ := strings.Cut(address, "://")
	host, _, _ := strings.Cut(rest, "/")
	return scheme + "://" + host
}

func (s source) readKeys(ctx context.Context, place string) (keys []jose.JSONWebKey, err error) {
	var data []byte
	// Only the config may name a file, never a provider.
	if s.config.keysInFile() {
		data, err = readTextFile(s.config.JWKS)
	} else {
		data, err = s.get(ctx, place)
	}
	if err != nil {
		return nil, err
	}
	var set struct {
		Keys []json.RawMessage `json:"keys"`
	}
	if json.Unmarshal(data, &set) != nil || set.Keys == nil {
		return nil, fmt.Errorf(`%.200s holds no key set, which starts {"keys":[`, place)
	}
	for _, data := range set.Keys {
		// A key of a kind that we do not know must not spoil the others.
		var key jose.JSONWebKey
		if json.Unmarshal(data, &key) == nil && key.IsPublic() && key.Use != "enc" {
			keys = append(keys, key)
		}
	}
	return keys, nil
}

func readTextFile(path string) ([]byte, error) {
	data, err := os.ReadFile(path)
	if err != nil {
		return nil, err
	}
	return charset.Narrow(data)
}

func (s source) get(ctx context.Context, address string) ([]byte, error) {
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, address, nil)
	if err != nil {
		return nil, err
	}
	request.Header.Set("Cache-Control", "no-cache")
	reply, err := s.client.Do(request)
	if err != nil {
		return nil, err
	}
	defer reply.Body.Close()
	if reply.StatusCode != http.StatusOK {
		return nil, fmt.Errorf("%.200s answered %d", address, reply.StatusCode)
	}
	return io.ReadAll(http.MaxBytesReader(nil, reply.Body, maxReply))
}

// remedy says what to do if fetch fails.
func (s source) remedy() string {
	if s.config.JWKS != "" {
		return "see that this machine can read " + s.config.JWKS + ", and that it holds the provider's public keys"
	}
	return "see that this machine can fetch " + s.documentURL() + ", and that `issuer` is the one named there; if the provider is reached elsewhere, set `discovery` or `jwks`"
}

// safeTransport requires https or loopback of jwks_uri and of redirects, as of the issuer.
type safeTransport struct{ http.RoundTripper }

func (t safeTransport) RoundTrip(request *http.Request) (*http.Response, error) {
	if !isSafe(request.URL) {
		return nil, &url.Error{Op: "refusing", URL: request.URL.Redacted(), Err: errors.New("neither https nor loopback")}
	}
	return t.RoundTripper.RoundTrip(request)
}
