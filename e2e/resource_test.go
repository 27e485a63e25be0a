package e2e

import (
	"fmt"
	"strings"
	"testing"
)

const (
	wiki    = "https://wiki.example.com/mcp"
	payroll = "https://payroll.example.com/mcp"
	apiGUID = "22223333-cccc-4444-dddd-5555eeee6666"
)

// accessTokenFor returns one of ann's, with the scope read.
func (i *issuer) accessTokenFor(audiences ...string) string {
	return i.sign(forAPI, payload{"aud": audiences})
}

func TestADirectiveTakesOnlyItsOwnResources(t *testing.T) {
	t.Parallel()
	i := startIssuer(t, "", "public")
	c := config{app: annByEmail + app + i.block("resource "+wiki+" "+payroll+" "+apiGUID)}
	g := start(t, c)
	tokens := []string{i.accessTokenFor(wiki), i.accessTokenFor(payroll), i.accessTokenFor(apiGUID), i.accessTokenFor(wiki, payroll)}
	for directive, want := range map[string][]int{
		"":                                      {200, 200, 200, 200},
		"url https://other.example.com":         {200, 200, 200, 200},
		"url " + payroll:                        {401, 200, 200, 200},
		"url " + payroll + "/":                  {401, 200, 200, 200},
		"resource " + payroll:                   {401, 200, 401, 200},
		"url " + payroll + "\nresource " + wiki: {200, 401, 401, 200},
	} {
		t.Log(directive)
		guard := block("gatehouse", "accept sso", directive)
		nested := block("route", block("gatehouse", "accept sso"), guard, "reverse_proxy BACKEND")
		forwardAuth := block("gatehouse", "accept sso", "forward_auth", directive)
		for _, c.site = range []string{guard + "reverse_proxy BACKEND", nested, forwardAuth} {
			g.reload(c)
			var got []int
			for _, token := range tokens {
				got = append(got, g.get("/x", token, "X-Forwarded-Uri", "/x", "X-Forwarded-Method", "GET").status)
			}
			equal(t, got, want)
		}
	}

	c.site, c.directive = "", "accept sso token\nresource "+payroll
	g.reload(c)
	contains(t, g.get("/x", tokens[0]).refuses(401, "another resource").header.Get("WWW-Authenticate"), `error="invalid_token"`)
	equal(t, g.post("/api/token/introspect", "token="+tokens[0], "Authorization", basic("my-app:"+appSecret)).body, `{"active":false}`)
	g.works(g.appToken())
	c.directive = "accept sso\nresource " + payroll + "/"
	contains(t, g.tryReload(c), "no sso block lists")
	c.directive = "resource " + payroll
	contains(t, g.tryReload(c), "needs `accept sso`")
}

func TestOurTokenIsNotActiveWhereItIsNotAccepted(t *testing.T) {
	t.Parallel()
	c := config{app: bob + app + startIssuer(t, "", "public").block("resource api")}
	g := start(t, c)
	token := g.bobToken()
	for _, c.directive = range []string{"accept sso", "accept sso token"} {
		g.reload(c)
		active := fmt.Sprintf(`"active":%t`, strings.Contains(c.directive, "token"))
		contains(t, g.post("/api/token/introspect", "token="+token, "Authorization", basic("my-app:"+appSecret)).body, active)
	}
}

func TestClientsAreSentToTheProviderOfTheResource(t *testing.T) {
	t.Parallel()
	first, second, g := startIssuer(t, "", "public"), startIssuer(t, "", "public"), newGateway(t, config{})
	c := config{app: first.block("resource "+wiki) + block("sso second", "issuer "+second.name, "resource "+g.url), directive: "accept sso\nurl " + g.url}
	g.write(c)
	g.run()
	equal(t, g.resourceMetadata("/x", g.url).AuthorizationServers, []string{second.name, first.name})
	contains(t, g.cli("check"), "also takes the tokens that sso corp has for "+wiki)
	c.directive += "\nresource " + g.url
	g.reload(c)
	equal(t, g.resourceMetadata("/x", g.url).AuthorizationServers, []string{second.name})
	lacks(t, g.cli("check"), "also takes")
}

func TestScopesOfADirective(t *testing.T) {
	t.Parallel()
	i, g := startIssuer(t, "", "public"), newGateway(t, config{})
	guard := block("gatehouse", "accept sso token", "url "+g.url, "scopes read write", "require /admin admin")
	c := config{app: annByEmail + bob + i.block("resource api"), site: guard + "reverse_proxy BACKEND"}
	g.write(c)
	g.run()
	equal(t, g.resourceMetadata("/x", g.url).ScopesSupported, []string{"read", "write"})
	metadata := `resource_metadata="` + g.url + `/api/.well-known/oauth-protected-resource"`
	g.get("/x", "").is(401).challenges(`Bearer realm="gatehouse", scope="read write", ` + metadata)

	both := i.sign(forAPI, payload{"scope": "openid write read"})
	g.get("/admin", both).is(403).challenges(`Bearer realm="gatehouse", error="insufficient_scope", ` + metadata)
	for _, c.site = range []string{c.site, block("route", block("gatehouse", "accept sso token"), guard, "reverse_proxy BACKEND")} {
		g.reload(c)
		g.works(both, i.sign(forAPI, payload{"scope": nil, "scp": []string{"read", "write"}}), g.bobToken())
		for _, scope := range []any{"read", "read writer", "read,write", "READ WRITE", nil} {
			g.get("/x", i.sign(forAPI, payload{"scope": scope})).refuses(403, "write").
				challenges(`Bearer realm="gatehouse", error="insufficient_scope", scope="read write", ` + metadata)
		}
	}

	contains(t, g.tryReload(config{app: c.app, directive: "accept sso\nscopes read, write"}), "is not a scope")
	g.reload(config{app: c.app, directive: "scopes read"})
	contains(t, g.cli("check"), "this directive takes none")
}

func TestGooglesPushServicesGetIn(t *testing.T) {
	t.Parallel()
	const endpoint = "https://api.example.com/push"
	google := startIssuer(t, "https://accounts.google.com", "public")
	keys := "jwks " + writeFile(t, t.TempDir()+"/keys.json", google.keys())
	sso := func(setting string) string {
		return annByEmail + deployer + block("sso google", "issuer "+google.name, keys, setting+" "+endpoint, "application deploy sub=1042")
	}
	push := google.sign(payload{"aud": endpoint, "sub": "1042", "azp": "1042", "email": "push@project.iam.gserviceaccount.com"})
	g := start(t, config{app: sso("resource"), directive: "accept sso"})
	equal(t, g.get("/push", push).seen().identity(), map[string]string{"User": "Deploy", "Type": "application", "Method": "sso_token", "Roles": "release"})
	g.notAccepted(google.sign(payload{"aud": endpoint}), "but an ID token")

	// A block with `audience` alone only exchanges them.
	g.reloadApp(sso("audience") + startIssuer(t, "", "public").block("resource api"))
	g.dead(push)

	g.reloadApp(sso("resource"))
	push = google.sign(payload{"aud": endpoint, "sub": "1042"})
	g.cli("token", "revoke", "--account", "deploy")
	g.dead(push)
}

func TestAnotherProvidersIDTokenNeedsTheDirectivesResource(t *testing.T) {
	t.Parallel()
	i := startIssuer(t, "", "public")
	c := config{app: annByEmail + deployer + i.block("audience web", "resource web", "application deploy sub=job"), directive: "accept sso"}
	g := start(t, c)
	jobs, anns := i.sign(payload{"sub": "job", "nonce": "n"}), i.sign(payload{"nonce": "n"})
	g.get("/x", jobs).refuses(401, "`resource`")
	c.directive += "\nresource web"
	g.reload(c)
	g.works(jobs)
	g.dead(anns)
}
