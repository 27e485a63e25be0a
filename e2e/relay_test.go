package e2e

import (
	"crypto/rand"
	"encoding/pem"
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/gatehouse/gatehouse/internal/testbed"
)

// An alloy is a mock of a server that follows Alloy's published protocol. Every name has
// the password "theirs", and CORP\name is name.
type alloy struct {
	*backend
	server *httptest.Server
	// holders maps each token that it knows to a name.
	holders  sync.Map
	signIns  atomic.Int64
	refusals atomic.Int64
	stalled  atomic.Bool
	padding  string
}

func startAlloy(t *testing.T, secure bool) *alloy {
	a := &alloy{backend: new(backend)}
	a.server = httptest.NewUnstartedServer(a)
	if secure {
		a.server.StartTLS()
	} else {
		a.server.Start()
	}
	t.Cleanup(func() {
		a.server.CloseClientConnections()
		a.server.Close()
	})
	return a
}

func (a *alloy) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	_, token, _ := strings.Cut(r.Header.Get("Authorization"), " ")
	holder, known := a.holders.Load(token)
	switch {
	case r.URL.Path == "/api/token" || r.URL.Path == "/api/externalToken":
		a.signIn(w, r, token)
	case !known:
		a.refusals.Add(1)
		http.Error(w, `{"Message":"Authorization has been denied for this request."}`, http.StatusUnauthorized)
	case r.URL.Path == "/api/v2/profile":
		fmt.Fprintf(w, `{"success":true,"responseObject":{"Login":%q}}`, holder)
	default:
		r.Header.Set("Acting", holder.(string))
		a.backend.ServeHTTP(w, r)
	}
}

func (a *alloy) signIn(w http.ResponseWriter, r *http.Request, idToken string) {
	a.signIns.Add(1)
	name := r.PostFormValue("username") + r.PostFormValue("client_id")
	secret := r.PostFormValue("password") + r.PostFormValue("client_secret")
	if a.stalled.Load() {
		<-r.Context().Done()
		return
	} else if r.URL.Path == "/api/externalToken" && isJWT(idToken) {
		name, secret = "tess", "theirs"
	}
	if secret != "theirs" {
		http.Error(w, `{"error":"invalid_grant","error_description":"its own words"}`, http.StatusBadRequest)
		return
	}
	token := "alloy." + rand.Text() + a.padding
	a.holders.Store(token, strings.TrimPrefix(name, `CORP\`))
	fmt.Fprintf(w, `{"access_token":%q,"token_type":"bearer","expires_in":28799}`, token)
}

func isJWT(token string) bool { return strings.Count(token, ".") == 2 }

func (a *alloy) site(directive ...string) string {
	return block("gatehouse", directive...) + "reverse_proxy " + a.server.URL + "\n"
}

func (a *alloy) relay(lines ...string) string { return block("relay "+a.server.URL+"/api", lines...) }

func (a *alloy) backendToken(lines ...string) string {
	return block("backend_token "+a.server.URL+"/api/token", lines...)
}

func (g *gateway) acting(token string) string {
	g.t.Helper()
	return g.get("/api/x", token).seen().Header.Get("Acting")
}

func TestServeInFrontOfAnAlloyServer(t *testing.T) {
	t.Parallel()
	a, g := startAlloy(t, false), newGateway(t, config{})
	a.padding = strings.Repeat("x", 8000)
	args := []string{"gatehouse", "serve", "--from", g.url, "--to", a.server.Listener.Addr().String(), "--relay"}
	g.launch("Manage its accounts", args...)
	equal(t, g.cli("account", "list", "--json"), "[]\n")
	contains(t, g.cli("check"), "its token endpoint answers", "second spelling")

	token := g.signIn("Ann", "theirs").token()
	received := g.get("/api/x", token).seen()
	equal(t, received.identity(), map[string]string{"User": "Ann", "Type": "technician", "Method": "relay", "Authorization": "bearer " + token})
	equal(t, g.acting(g.post("/api/token", "grant_type=client_credentials", "Authorization", basic("job:theirs")).token()), "job")
	lacks(t, g.signIn("Ann", "wrong").fails(400, "invalid_grant"), "its own words")
	lacks(t, g.cli("account", "list"), "admin")

	// The backend would take this one, but the gateway did not see it issued.
	a.holders.Store("unseen", "root")
	g.dead("unseen")
	g.kill()
	lacks(t, readFile(t, g.storeFile())+g.process.Output(), token[:32], "theirs")
	g.launch("Manage its accounts", args...)
	g.works(token)

	events := g.openEvents(token)
	contains(t, g.cli("token", "list", "--account", "ann"), digest(token)[7:31], "relay")
	g.cli("backup", g.path("backup"))
	g.signOut(token).is(200)
	events.breaks()
	g.dead(token)
	g.cli("restore", g.path("backup"), "--tokens")
	g.works(token)
	g.cli("token", "revoke", token)
	g.dead(token)
	equal(t, a.refusals.Load(), 0)
	contains(t, g.cliFails("serve", "--relay"), "--relay needs the backend")
}

func TestRelayUnderRulesAndBesideOtherSites(t *testing.T) {
	t.Parallel()
	a, other, p := startAlloy(t, false), startAlloy(t, false), startProvider(t)
	elsewhere, plain := testbed.Port(t), testbed.Port(t)
	c := config{
		app:   block("technician ann", "roles admin") + block("application job", "secret_hash none") + p.block("corp"),
		site:  a.site(a.relay("enroll", "identity /v2/profile responseObject.Login"), "require /api/admin/* admin"),
		after: block(fmt.Sprint("http://:", elsewhere), other.site(other.relay())) + block(fmt.Sprint("http://:", plain), "gatehouse", "reverse_proxy BACKEND"),
	}
	g := start(t, c)
	lacks(t, g.cli("check"), "warning")
	token := g.signIn(`CORP\ann`, "theirs").token()
	g.get("/api/admin/x", token).is(200)
	g.get("/api/admin/x", g.signIn("bob", "theirs").token()).is(403)
	g.get("/api/admin/x", g.post("/api/token", passwordForm("ann", "theirs")+"&scope=role:").token()).is(403)
	equal(t, g.acting(g.signInClient("job", "theirs").token()), "job")
	for _, port := range []int{elsewhere, plain} {
		g.get(fmt.Sprint("http://localhost:", port, "/api/x"), token).is(401)
	}
	equal(t, other.refusals.Load()+g.backend.requests.Load(), 0)

	idToken, before := p.idToken("web"), a.signIns.Load()
	g.exchange(idToken[:len(idToken)-8]+"AAAAAAAA").fails(400, invalidIDToken)
	equal(t, a.signIns.Load(), before)
	equal(t, g.acting(g.exchange(idToken).token()), "tess")
	lacks(t, g.cli("account", "show", "tess"), "test-user@zitadel.ch") // the backend's word gives no email and no pin
	g.cli("account", "disable", "tess")
	g.exchange(idToken).fails(400, invalidIDToken)
	g.signIn(`CORP\tess`, "theirs").fails(400, "invalid_grant")

	a.stalled.Store(true)
	g.signIn("ann", "theirs").fails(503, "temporarily_unavailable")
	equal(t, g.metric(`caddy_gatehouse_backend_sign_ins_total{kind="relay",result="unavailable"}`), 1)
	before = a.signIns.Load()
	g.reloadApp(c.app + "password_login off")
	g.signIn("ann", "theirs").fails(400, "unsupported_grant_type")
	equal(t, a.signIns.Load(), before)
}

func authority(t *testing.T, server *httptest.Server) string {
	return "ca " + writeFile(t, t.TempDir()+"/ca.pem", string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: server.Certificate().Raw})))
}

func TestPasswordsGoOnlyOverVerifiedTLS(t *testing.T) {
	t.Parallel()
	a := startAlloy(t, true)
	g := start(t, config{directive: a.relay("enroll")})
	g.signIn("ann", "theirs").is(503)
	contains(t, g.cliFails("check"), "`ca <pem file>`")
	equal(t, a.signIns.Load(), 0)
	g.reload(config{directive: a.relay("enroll", authority(t, a.server))})
	g.signIn("ann", "theirs").is(200)
	g.reload(config{directive: "relay http://backend.invalid/api"})
	g.awaitLog("plain HTTP")
}

func TestBackendToken(t *testing.T) {
	t.Parallel()
	a := startAlloy(t, false)
	directive := []string{"public /api/open", a.backendToken("for admin", "client {env.ID} {env.SECRET}"), a.backendToken("for introspect", "user reader theirs")}
	g := newGateway(t, config{app: alice + bob + app, site: "log\n" + a.site(directive...), global: "debug"})
	g.env = []string{"ID=gateway", "SECRET=theirs"}
	g.run()
	token := g.aliceToken()
	equal(t, inParallel(20, func(int) int { return g.get("/api/x", token).status }), map[int]int{200: 20})
	equal(t, a.signIns.Load(), 1)
	received := g.get("/api/x", token).seen()
	equal(t, []string{received.Header.Get("Acting"), received.identity()["User"], g.acting(g.appToken())}, []string{"gateway", "Alice", "reader"})
	contains(t, g.get("/api/x", g.bobToken()).is(403).body, "backend_token")
	g.get("/api/open", token).is(401) // the backend's own, since it got no token

	// The request that meets a forgotten token is not sent again. The next gets a new one.
	a.holders.Clear()
	refusals := a.refusals.Load()
	g.do("POST", "/api/x", "once", "Authorization", "bearer "+token).is(401)
	equal(t, a.refusals.Load(), refusals+1)
	equal(t, g.acting(token), "gateway")
	equal(t, strings.Count(g.cli("check"), "it accepts the credentials"), 2)
	lacks(t, g.process.Output()+readFile(t, g.storeFile())+g.cli("backup", "-"), "alloy.")

	g.reload(config{app: alice, site: a.site(a.backendToken("for *", "client gateway wrong"))})
	signIns := a.signIns.Load()
	equal(t, inParallel(20, func(int) int { return g.get("/api/x", token).status }), map[int]int{503: 20})
	contains(t, g.cliFails("check"), "400 invalid_grant")
	equal(t, a.signIns.Load(), signIns+1)
	g.awaitLog("cannot sign in to the backend")
	equal(t, g.metric(`caddy_gatehouse_backend_sign_ins_total{kind="backend_token",result="refused"}`), 1)
}

// The tokens come from zitadel's server. Its endpoint is at /oauth/token.
func TestBothWaysAgainstARealOAuthServer(t *testing.T) {
	t.Parallel()
	p := startProvider(t)
	g := start(t, config{app: bob, site: block("gatehouse", block("relay "+p.server.URL+"/oauth", "enroll", authority(t, p.server))) + "reverse_proxy BACKEND"})
	contains(t, g.cli("check"), "its token endpoint answers")
	g.signInClient("sid1", "wrong").fails(400, "invalid_client")
	token := g.signInClient("sid1", "verysecret").token()
	equal(t, g.get("/x", token).seen().identity(), map[string]string{"User": "sid1", "Type": "application", "Method": "relay", "Authorization": "bearer " + token})

	for _, style := range []string{"", "basic"} {
		backendToken := block("backend_token "+p.server.URL+"/oauth/token", "for *", "client sid1 verysecret", "param scope openid", style, authority(t, p.server))
		g.reload(config{app: bob, site: block("gatehouse", backendToken) + "reverse_proxy BACKEND"})
		contains(t, g.cli("check"), "it accepts the credentials")
		contains(t, g.get("/x", g.bobToken()).seen().Header.Get("Authorization"), "Bearer ")
		g.dead(token)
	}
}

func TestApplicationsWithTheirOwnSecretOrNone(t *testing.T) {
	t.Parallel()
	g := start(t, config{})
	lacks(t, g.cliWith("an old secret\r\n", "account", "add", "old", "--application", "--secret-stdin"), "secret")
	g.works(g.signInClient("old", "an old secret").token())
	lacks(t, g.cli("account", "add", "vouched", "--application", "--no-secret"), "secret")
	g.signInClient("vouched", "").is(400)
	contains(t, g.cliFails("account", "add", "x", "--no-secret"), "--application")
	g.cliFails("account", "add", "x", "--application", "--no-secret", "--secret-stdin")
}

// The page's rules must hold under every spelling of an object's path.
func TestTheRulesOfTheAlloyPage(t *testing.T) {
	t.Parallel()
	a := startAlloy(t, false)
	site := example(t, "alloy.md", "caddyfile")
	site = site[strings.Index(site, "api.example.com {")+len("api.example.com {") : strings.LastIndex(site, "}")]
	g := start(t, config{app: block("technician ann", "roles full") + block("technician bob", "roles reports"), site: strings.ReplaceAll(site, "https://alloy.example.com", a.server.URL)})
	full, reports := g.signIn("ann", "theirs").token(), g.signIn("bob", "theirs").token()
	for request, want := range map[string]int{
		"POST /api/v2/Incidents": 200, "GET /api/v2/Incidents": 200,
		"GET /api/v2/Persons": 403, "GET /api/v1/Persons": 403, "GET /api/Persons": 403, "GET /api/v2/object/PN1": 403, "POST /api/v2/Incidents/T1/action/3": 403,
	} {
		method, path, _ := strings.Cut(request, " ")
		g.rawPath(method, path, reports).is(want)
		g.rawPath(method, path, full).is(200)
	}
	g.get("/api/v2/Incidents", g.signIn("newcomer", "theirs").token()).is(403)
}
