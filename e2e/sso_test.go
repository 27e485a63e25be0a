package e2e

import (
	"context"
	"encoding/pem"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/zitadel/oidc/v3/example/server/exampleop"
	"github.com/zitadel/oidc/v3/example/server/storage"
	"github.com/zitadel/oidc/v3/pkg/oidc"
	"github.com/zitadel/oidc/v3/pkg/op"
	"golang.org/x/oauth2"
	"golang.org/x/oauth2/clientcredentials"

	"github.com/gatehouse/gatehouse/internal/testbed"
)

const (
	invalidIDToken  = "Unable to sign in because the specified token is invalid"
	unknownProvider = "Unable to sign in because the specified SSO provider configuration is not recognized"
	callback        = "https://localhost/callback"
)

// A provider is zitadel's OpenID provider, with its example's users and login page.
type provider struct {
	*storage.Storage
	t      *testing.T
	server *httptest.Server
	down   atomic.Bool
}

// SetUserinfoFromRequest puts the email in the ID token, as most providers do.
func (p *provider) SetUserinfoFromRequest(ctx context.Context, info *oidc.UserInfo, request op.IDTokenRequest, _ []string) error {
	info.AppendClaims("groups", []string{"Support", "Everyone"})
	return p.Storage.SetUserinfoFromRequest(ctx, info, request, request.GetScopes())
}

// A jwtClient gets JWTs as access tokens.
type jwtClient struct{ op.Client }

func (jwtClient) AccessTokenType() op.AccessTokenType { return op.AccessTokenTypeJWT }

func (p *provider) GetClientByClientID(ctx context.Context, id string) (op.Client, error) {
	client, err := p.Storage.GetClientByClientID(ctx, id)
	return jwtClient{client}, err
}

func (p *provider) ClientCredentials(ctx context.Context, id, secret string) (op.Client, error) {
	client, err := p.Storage.ClientCredentials(ctx, id, secret)
	return jwtClient{client}, err
}

// GetPrivateClaimsFromScopes adds to a person's access token what an admin would have it add.
func (p *provider) GetPrivateClaimsFromScopes(_ context.Context, subject, clientID string, scopes []string) (map[string]any, error) {
	if subject == clientID {
		return map[string]any{}, nil
	}
	return map[string]any{"email": "test-user@zitadel.ch", "email_verified": true, "groups": []string{"Support"}, "scp": scopes}, nil
}

func startProvider(t *testing.T) *provider {
	p := &provider{t: t, server: httptest.NewUnstartedServer(nil)}
	issuer := "https://" + p.server.Listener.Addr().String() + "/"
	clients := map[string]*storage.Client{}
	for _, id := range []string{"web", "desktop", "stranger"} {
		clients[id] = storage.WebClient(id, "secret", callback)
	}
	p.Storage = storage.NewStorageWithClients(storage.NewUserStore(issuer), clients)
	handler := exampleop.SetupServer(issuer, p, slog.New(slog.DiscardHandler), false)
	p.server.Config.Handler = http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if p.down.Load() {
			panic(http.ErrAbortHandler)
		}
		handler.ServeHTTP(w, r)
	})
	p.server.StartTLS()
	t.Cleanup(p.server.Close)
	return p
}

// block leaves out the issuer's final slash, as people do.
func (p *provider) block(name string, lines ...string) string {
	ca := writeFile(p.t, p.t.TempDir()+"/ca.pem", string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: p.server.Certificate().Raw})))
	return block("sso "+name, append(lines, "issuer "+p.server.URL, "audience web desktop", "ca "+ca)...)
}

func (p *provider) idToken(clientID string) string {
	return p.codeFlow(clientID).Extra("id_token").(string)
}

func (p *provider) accessToken(clientID string) string { return p.codeFlow(clientID).AccessToken }

// serviceToken is an access token of the provider's service user sid1, for the audience sid1.
func (p *provider) serviceToken() string {
	config := clientcredentials.Config{ClientID: "sid1", ClientSecret: "verysecret", TokenURL: p.server.URL + "/oauth/token"}
	token, err := config.Token(context.WithValue(p.t.Context(), oauth2.HTTPClient, p.server.Client()))
	must(p.t, err)
	return token.AccessToken
}

// codeFlow signs in as test-user@zitadel.ch.
func (p *provider) codeFlow(clientID string) *oauth2.Token {
	config := oauth2.Config{
		ClientID: clientID, ClientSecret: "secret", RedirectURL: callback, Scopes: []string{"openid", "email"},
		Endpoint: oauth2.Endpoint{AuthURL: p.server.URL + "/auth", TokenURL: p.server.URL + "/oauth/token"},
	}
	browser := *p.server.Client()
	browser.CheckRedirect = func(r *http.Request, _ []*http.Request) error {
		if strings.HasPrefix(r.URL.String(), callback) {
			return http.ErrUseLastResponse
		}
		return nil
	}
	page, err := browser.Get(config.AuthCodeURL("state"))
	must(p.t, err)
	must(p.t, page.Body.Close())
	done, err := browser.PostForm(p.server.URL+"/login/username", url.Values{
		"username": {"test-user@127.0.0.1"}, "password": {"verysecure"}, "id": {page.Request.URL.Query().Get("authRequestID")},
	})
	must(p.t, err)
	must(p.t, done.Body.Close())
	location, err := done.Location()
	must(p.t, err)
	token, err := config.Exchange(context.WithValue(p.t.Context(), oauth2.HTTPClient, &browser), location.Query().Get("code"))
	must(p.t, err)
	return token
}

func (g *gateway) exchange(idToken string) reply {
	g.t.Helper()
	return g.post("/api/externalToken", "grant_type=client_credentials", "Authorization", "bearer "+idToken)
}

func TestSSO(t *testing.T) {
	t.Parallel()
	p, second, unconfigured := startProvider(t), startProvider(t), startProvider(t)
	tess := block("technician tess", "email Test-User@zitadel.ch", "roles base")
	g := start(t, config{app: tess + p.block("corp", "role Support helpdesk", "role Managers admin") + second.block("partner", "domains partner.example")})

	idToken := p.idToken("web")
	token := g.exchange(idToken).token()
	equal(t, g.get("/x", token).seen().identity(), map[string]string{"User": "tess", "Type": "technician", "Method": "sso", "Email": "Test-User@zitadel.ch", "Roles": "base,helpdesk"})
	g.do("POST", "/api/externalToken", `{"grant_type":"client_credentials"}`, "Content-Type", "application/json", "Authorization", "Bearer "+p.idToken("desktop")).token()
	g.dead(idToken)

	parts, other := strings.Split(idToken, "."), strings.Split(p.idToken("web"), ".")
	for _, bad := range []string{"nonsense", p.idToken("stranger"), second.idToken("web"), parts[0] + "." + parts[1] + "." + other[2], strings.Repeat("a", 15_000)} {
		g.exchange(bad).fails(400, invalidIDToken)
	}
	g.exchange(unconfigured.idToken("web")).fails(400, unknownProvider)
	contains(t, g.cli("check"), "sso corp", "sso partner")

	g.reloadApp(tess + p.block("corp", "resource web"))
	g.exchange(p.accessToken("web")).fails(400, invalidIDToken)
	equal(t, g.roles(token), "base")
	// A name that reads like the email is not the email.
	g.reloadApp(block("technician test-user@zitadel.ch", "password_hash "+hash("x")) + p.block("corp", "enroll Support"))
	g.exchange(idToken).fails(400, invalidIDToken)
	lacks(t, g.process.Output(), parts[2])
}

func TestProviderOutage(t *testing.T) {
	t.Parallel()
	p := startProvider(t)
	idToken := p.idToken("web")
	p.down.Store(true)
	g := start(t, config{app: bob + p.block("corp", "enroll Support")})
	g.works(g.bobToken())
	g.exchange(idToken).fails(503, "temporarily_unavailable")
	contains(t, g.cliFails("check"), "fault", "sso corp", "openid-configuration")

	p.down.Store(false)
	testbed.Eventually(t, "the provider is tried again", func() bool { return g.exchange(idToken).status == http.StatusOK })
	p.down.Store(true)
	g.reload(g.config)
	g.works(g.exchange(idToken).token())
}

func TestSSOEnrolls(t *testing.T) {
	t.Parallel()
	const email = "test-user@zitadel.ch"
	p := startProvider(t)
	idToken := p.idToken("web")
	g := start(t, config{app: p.block("corp", "enroll Managers")})
	g.exchange(idToken).fails(400, invalidIDToken)

	g.reloadApp(p.block("corp", "enroll Support"))
	equal(t, inParallel(8, func(int) int { return g.exchange(idToken).status }), map[int]int{200: 8})
	equal(t, decode[[]account](t, g.cli("account", "list", "--json")), []account{{Name: email, Type: "technician", Email: email, Roles: []string{}, Source: "store"}})
	g.cli("account", "disable", email)
	g.exchange(idToken).fails(400, invalidIDToken)
}
