package e2e

import (
	"encoding/json"
	"net/http"
	"net/url"
	"os"
	"regexp"
	"strings"
	"testing"

	"golang.org/x/oauth2"
	"golang.org/x/oauth2/clientcredentials"
)

const manyFailures = "limits {\naccount_address_failures 1000\naddress_failures 1000\n}\n"

func TestSigningIn(t *testing.T) {
	t.Parallel()
	g := start(t, config{app: alice + app})
	first := g.signIn("alice", alicePassword)
	if !regexp.MustCompile(`^\{"access_token":"gh1_[\w-]{43}","token_type":"bearer","expires_in":28799\}$`).MatchString(first.body) {
		t.Fatal(first.body)
	}
	equal(t, first.header.Get("Cache-Control"), "no-store")
	equal(t, g.get("/x", first.token()).seen().identity(), map[string]string{
		"User": "Alice", "Type": "technician", "Method": "password", "Email": "alice@example.com", "Roles": "admin,helpdesk",
	})
	equal(t, g.get("/x", g.appToken()).seen().identity(), map[string]string{
		"User": "my-app", "Type": "application", "Method": "client_credentials", "Roles": "introspect",
	})
	g.works(g.signIn(" ALICE@example.com ", alicePassword).token(), g.signIn("alice", strings.Replace(alicePassword, "ä", "a\u0308", 1)).token())

	requests := g.backend.requests.Load()
	for _, path := range []string{"/API/Token", "//api//token", "/api/token/", "/api/%74oken"} {
		g.post(path, passwordForm("alice", alicePassword)).token()
	}
	equal(t, g.backend.requests.Load(), requests)

	info, err := os.Stat(g.storeFile())
	must(t, err)
	equal(t, info.Mode().Perm(), 0o600)
	lacks(t, readFile(t, g.storeFile()), first.token()[4:], alicePassword, appSecret)
}

func TestTokenErrors(t *testing.T) {
	t.Parallel()
	carol := block("technician carol", "password_hash "+hash("carol-password"), "disabled")
	g := start(t, config{app: alice + app + carol + manyFailures})

	wrong := g.signIn("alice", "wrong")
	wrong.fails(400, "invalid_grant")
	for _, pair := range [][2]string{{"nobody", "x"}, {"carol", "carol-password"}, {"alice", ""}, {"", ""}, {"my-app", appSecret}} {
		equal(t, g.signIn(pair[0], pair[1]).is(400).body, wrong.body)
	}
	wrong = g.signInClient("my-app", "wrong")
	wrong.fails(400, "invalid_client")
	for _, pair := range [][2]string{{"nobody", "x"}, {"my-app", ""}, {"", ""}, {"alice", alicePassword}} {
		equal(t, g.signInClient(pair[0], pair[1]).is(400).body, wrong.body)
	}
	for _, authorization := range []string{basic("my-app:wrong"), basic(":"), "Basic !!"} {
		refused := g.post("/api/token", "grant_type=client_credentials", "Authorization", authorization)
		refused.fails(401, "invalid_client")
		contains(t, refused.header.Get("WWW-Authenticate"), "Basic")
	}

	good := passwordForm("alice", alicePassword)
	g.do("POST", "/api/token", "").fails(400, "unsupported_grant_type")
	g.post("/api/token", "grant_type=refresh_token").fails(400, "unsupported_grant_type")
	contains(t, g.post("/api/token?"+good, "").fails(400, "unsupported_grant_type"), "URL")
	g.post("/api/externalToken", good).fails(400, "unsupported_grant_type")
	g.post("/api/externalToken", "grant_type=client_credentials").fails(400, "Authorization header is not specified")
	contains(t, g.post("/api/token", good+"&USERNAME=bob").fails(400, "invalid_request"), "username", "twice")
	contains(t, g.do("POST", "/api/token", "--x--", "Content-Type", "multipart/form-data; boundary=x").fails(400, "invalid_request"), "multipart/form-data")
	contains(t, g.do("POST", "/api/token", `{"grant_type":`, "Content-Type", "application/json").fails(400, "invalid_request"), "JSON")
	g.post("/api/token", good+"&pad="+strings.Repeat("x", 64<<10)).fails(413, "invalid_request")
	g.raw("POST /api/token HTTP/1.1\nHost: x\nTransfer-Encoding: chunked\nContent-Type: "+formType+"\n\n10001\n"+strings.Repeat("x", 0x10001)+"\n0\n\n").fails(413, "invalid_request")
	for path, allow := range map[string]string{"/api/token": "POST", "/api/externalToken": "POST", "/api/token/revoke": "POST", "/api/token/jwks": "GET, HEAD"} {
		equal(t, g.do("PUT", path, "").is(405).header.Get("Allow"), allow)
	}
	equal(t, g.backend.requests.Load(), 0)

	g.reloadApp(alice + app + "password_login off\ntoken_lifetime 2m")
	contains(t, g.signIn("alice", alicePassword).fails(400, "unsupported_grant_type"), "turned off")
	contains(t, g.signInClient("my-app", appSecret).body, `"expires_in":119}`)
}

func TestClientHabits(t *testing.T) {
	g := start(t, config{app: alice + app})
	endpoint := oauth2.Endpoint{TokenURL: g.url + "/api/token"}
	token, err := (&oauth2.Config{Endpoint: endpoint}).PasswordCredentialsToken(t.Context(), "alice", alicePassword)
	must(t, err)
	g.works(token.AccessToken)
	for _, style := range []oauth2.AuthStyle{oauth2.AuthStyleAutoDetect, oauth2.AuthStyleInHeader, oauth2.AuthStyleInParams} {
		client := (&clientcredentials.Config{ClientID: "my-app", ClientSecret: appSecret, TokenURL: endpoint.TokenURL, AuthStyle: style}).Client(t.Context())
		response, err := client.Get(g.url + "/x")
		must(t, err)
		must(t, response.Body.Close())
		equal(t, response.StatusCode, http.StatusOK)
	}

	latin1 := strings.NewReplacer("é", "\xe9", "ä", "\xe4").Replace
	grant := "grant_type=client_credentials"
	for name, c := range map[string][2]string{
		"escaped, even the dash": {grant, basic("my%2Dapp:" + strings.ReplaceAll(url.QueryEscape(appSecret), "-", "%2D"))},
		"raw UTF-8":              {grant, basic("my-app:" + appSecret)},
		"raw Latin-1":            {grant, basic("my-app:" + latin1(appSecret))},
		"with a line end":        {grant, basic("my-app:" + appSecret + "\n")},
		"ID in the body too":     {grant + "&client_id=my-app", basic("my-app:" + appSecret)},
		"empty Basic":            {clientForm("my-app", appSecret), "Basic Og=="},
		"password with a client": {passwordForm("alice", alicePassword) + "&client_id=x", basic("other:wrong")},
		"ASP.NET leniency":       {"Grant_Type=password&UserName=alice&PASSWORD=" + alicePassword + "\r\n", ""},
		"Latin-1 body":           {"grant_type=password&username=alice&password=" + latin1(alicePassword), ""},
	} {
		if r := g.post("/api/token", c[0], "Authorization", c[1]); r.status != http.StatusOK {
			t.Errorf("%s: %s", name, r.body)
		}
	}
	g.post("/api/token", grant+"&client_id=other", "Authorization", basic("my-app:"+appSecret)).fails(400, "invalid_request")

	body, err := json.Marshal(map[string]string{"grant_type": "password", "username": "alice", "password": alicePassword})
	must(t, err)
	file := writeFile(t, g.path("request.json"), "\ufeff"+string(body)+"\r\n")
	g.works(g.curl(nil, g.url+"/api/token", "--data-binary", "@"+file, "-H", "Content-Type: application/json;charset=UTF-8", "-H", "Expect: 100-continue").token())
	g.works(g.curl(nil, g.url+"/api/token", "-u", "my-app:"+appSecret, "-d", grant).token())

	// A client that signs in before every call, from many threads, is never throttled.
	equal(t, inParallel(150, func(int) int { return g.signInClient("my-app", appSecret).status }), map[int]int{200: 150})
}

func TestBasePath(t *testing.T) {
	t.Parallel()
	g := start(t, config{app: alice, site: block("handle_path /api/*", "gatehouse", "reverse_proxy BACKEND") +
		block("handle_path /v2/*", block("gatehouse", "base_path /auth/"), "reverse_proxy BACKEND") + block("handle", "respond 404")})
	token := g.aliceToken()
	equal(t, g.get("/api/things?a=b", token).seen().URI, "/things?a=b")
	g.post("/v2/auth/token", passwordForm("alice", alicePassword)).token()
	g.post("/v2/api/token", passwordForm("alice", alicePassword)).is(401)
	g.get("/other", token).is(404)
	equal(t, g.backend.requests.Load(), 1)
}

func TestIntrospection(t *testing.T) {
	t.Parallel()
	other := block("application other", "secret_hash "+digest("other-secret"))
	g := start(t, config{app: block("technician Alice", "password_hash "+hash(alicePassword), "roles introspect") + app + other})
	token, path := g.aliceToken(), "/api/token/introspect"
	for _, caller := range []string{basic("my-app:" + appSecret), "Bearer " + g.appToken()} {
		contains(t, g.post(path, "token="+token, "Authorization", caller).is(200).body, `"active":true,"sub":"Alice"`, `"method":"password"`, `"roles":["introspect"]`)
		equal(t, g.post(path, "token=nonsense", "Authorization", caller).is(200).body, `{"active":false}`)
	}
	g.post(path, "token="+token).fails(401, "invalid_client")
	g.post(path, "token="+token, "Authorization", basic("my-app:wrong")).fails(401, "invalid_client")
	g.post(path, "token="+token, "Authorization", "Bearer nonsense").fails(401, "invalid_token")
	g.post(path, "token="+token, "Authorization", basic("other:other-secret")).fails(403, "insufficient_scope")
	g.post(path, "token="+token, "Authorization", "Bearer "+token).fails(403, "insufficient_scope")

	g.signOut(token).is(200)
	g.signOut(token).is(200)
	g.signOut("nonsense").is(200)
	g.dead(token)
	equal(t, g.post(path, "token="+token, "Authorization", basic("my-app:"+appSecret)).body, `{"active":false}`)
}
