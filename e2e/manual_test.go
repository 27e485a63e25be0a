package e2e

import (
	"cmp"
	"fmt"
	"os"
	"os/exec"
	"regexp"
	"strings"
	"testing"

	"github.com/santhosh-tekuri/jsonschema/v6"

	"github.com/gatehouse/gatehouse/internal/testbed"
)

// example returns the first code block of a language on a page of the manual.
func example(t *testing.T, page, language string) string {
	return regexp.MustCompile("(?s)```" + language + "\n(.*?)```").FindStringSubmatch(readFile(t, "../docs/"+page))[1]
}

func TestExamplesOfTheManualRun(t *testing.T) {
	t.Parallel()
	python := testbed.Python(t, "jwt, requests, cryptography")
	testbed.Need(t, "curl")
	testbed.Need(t, "openssl")
	var env []string
	run := func(program, script string) string {
		t.Helper()
		cmd := exec.Command(program, "-c", script)
		cmd.Env = append(os.Environ(), env...)
		output, err := cmd.CombinedOutput()
		if err != nil {
			t.Fatalf("%v: %s", err, output)
		}
		return string(output)
	}
	secret := strings.Fields(run("sh", example(t, "configuration.md", "sh")))
	g := start(t, config{app: alice + block("application job", "secret_hash "+secret[1]), directive: "assertion backend bearer"})
	env = []string{"API=" + g.url, "API_USER=alice", "API_PASSWORD=" + alicePassword, "CLIENT_ID=job", "CLIENT_SECRET=" + secret[0], "no_proxy=*"}

	equal(t, decode[seen](t, run("sh", example(t, "api.md", "sh"))).identity()["User"], "Alice")
	assertion := strings.TrimPrefix(decode[seen](t, run(python, example(t, "api.md", "python"))).identity()["Authorization"], "Bearer ")
	equal(t, run(python, example(t, "backend.md", "python")+fmt.Sprintf("print(caller(%q)['sub'])", assertion)), "job\n")
	contains(t, g.cliWith(example(t, "operations.md", "csv"), "account", "import", "-"), "2 added")
}

type describedReply struct {
	Ref     string `json:"$ref"`
	Headers map[string]struct{}
}

// Each reply is held against docs/openapi.json, and each that it describes must turn up.
func TestRepliesMatchTheOpenAPIDescription(t *testing.T) {
	const file = "../docs/openapi.json"
	description := decode[struct {
		Paths      map[string]map[string]struct{ Responses map[string]describedReply }
		Components struct{ Responses map[string]describedReply }
	}](t, readFile(t, file))
	compiler, met := jsonschema.NewCompiler(), map[string]bool{}
	place := func(path, method, status string) string {
		return cmp.Or(description.Paths[path][method].Responses[status].Ref, fmt.Sprintf("#/paths/%s/%s/responses/%s", strings.ReplaceAll(path, "/", "~1"), method, status))
	}
	hold := func(path, method string, r reply) {
		t.Helper()
		status := fmt.Sprint(r.status)
		described, listed := description.Paths[path][method].Responses[status]
		if !listed {
			status = "default"
		}
		if described.Ref != "" {
			described = description.Components.Responses[strings.TrimPrefix(described.Ref, "#/components/responses/")]
		}
		schema, err := compiler.Compile(file + place(path, method, status) + "/content/application~1json/schema")
		must(t, err)
		body, err := jsonschema.UnmarshalJSON(strings.NewReader(r.body))
		must(t, err)
		must(t, schema.Validate(body))
		contains(t, r.header.Get("Content-Type"), "application/json")
		for name := range described.Headers {
			equal(t, len(r.header.Values(name)), 1)
		}
		met[place(path, method, status)] = true
	}

	p, down := startProvider(t), startProvider(t)
	unverifiable := down.idToken("web")
	down.down.Store(true)
	g := start(t, config{app: alice + bob + app + p.block("up", "enroll Support") + down.block("down") + block("limits", "tokens_per_account 1", "body_timeout 1s"), directive: "url https://api.example.com/api\n" + acceptTickets})
	signedIn, client := g.signIn("alice", alicePassword), basic("my-app:"+appSecret)
	token, grant := signedIn.token(), "grant_type=client_credentials"
	hold("/token", "post", signedIn)
	hold("/token", "post", g.raw("POST /api/token HTTP/1.1\nHost: x\nContent-Length: 9\n\n"))
	hold("/token/authorize", "get", g.get("/api/token/authorize", ""))
	hold("/token/health", "get", g.get(healthPath, ""))
	hold("/token/health", "get", g.get(healthPath, "", "X-Forwarded-Uri", "/x"))
	hold("/token/jwks", "get", g.get("/api/token/jwks", ""))
	for _, path := range []string{"/.well-known/oauth-authorization-server", "/.well-known/oauth-protected-resource"} {
		hold(path, "get", g.get("/api"+path, ""))
	}
	g.addApplication("job")
	key := g.createKey("job", "probe", "--role", "")
	for _, c := range [][3]string{
		{"/token/ticket", "path=/x", "bearer " + token},
		{"/token/ticket", "", "bearer " + token},
		{"/token/ticket", "path=/x"},
		{"/token", passwordForm("bob", bobPassword) + "&scope=role:admin"},
		{"/token", passwordForm("bob", bobPassword) + "&scope=role:"},
		{"/token/introspect", "token=" + key.Token, client},
		{"/token", passwordForm("alice", alicePassword)},
		{"/token", passwordForm("alice", "wrong")},
		{"/token", clientForm("my-app", "wrong")},
		{"/token", grant, basic("my-app:wrong")},
		{"/token", ""},
		{"/token", strings.Repeat("x", 70_000)},
		{"/externalToken", grant},
		{"/externalToken", grant, "bearer nonsense"},
		{"/externalToken", grant, "bearer " + p.idToken("web")},
		{"/externalToken", grant, "bearer " + unverifiable},
		{"/token/introspect", "token=" + token, client},
		{"/token/introspect", "token=" + g.appToken(), client},
		{"/token/introspect", "token=nonsense", client},
		{"/token/introspect", "", client},
		{"/token/introspect", "token=x"},
		{"/token/introspect", "token=x", "bearer " + token},
		{"/token/revoke", "token=" + token},
		{"/token/revoke", "token=" + unverifiable},
		{"/token/revoke", ""},
	} {
		hold(c[0], "post", g.post("/api"+c[0], c[1], "Authorization", c[2]))
	}
	g.cli("account", "set", "job", "--allow", "192.0.2.0/24")
	hold("/token/ticket", "post", g.askForTicket(key.Token, "/x").is(403))
	for path, methods := range description.Paths {
		for method, operation := range methods {
			for status := range operation.Responses {
				if !met[place(path, method, status)] {
					t.Errorf("no reply was %s", place(path, method, status))
				}
			}
		}
	}
}
