package e2e

import (
	"fmt"
	"strings"
	"testing"
)

func TestStockLLMSDKs(t *testing.T) {
	t.Parallel()
	g := start(t, config{app: app, site: "log\n" + block("gatehouse", "key_header X-API-Key Api-Key") + "reverse_proxy BACKEND"})
	key := g.createKey("my-app", "llm").Token
	type outcome struct {
		Seen  seen
		Error string
	}
	callAll := func() map[string]outcome {
		outcomes := decode[map[string]outcome](t, node(t, "llm.js", g.url, key))
		equal(t, len(outcomes), 4)
		return outcomes
	}
	for sdk, o := range callAll() {
		equal(t, [3]string{sdk, o.Error, o.Seen.identity()["User"]}, [3]string{sdk, "", "my-app"})
		lacks(t, fmt.Sprint(o.Seen), key)
	}

	g.reload(config{app: app})
	contains(t, callAll()["anthropic060"].Error, "401", "the header X-Api-Key, which is not read", "Authorization: bearer")
	g.signOut(key).is(200)
	contains(t, callAll()["openai"].Error, "401", "unknown, expired or revoked")
}

// http.client sends the whole body before it reads anything.
const blindUploader = `
import http.client, sys
for megabytes in 1, 1, 5, 5, 50:
    connection = http.client.HTTPConnection("127.0.0.1", int(sys.argv[1]))
    connection.request("PUT", "/x", bytes(megabytes << 20), {"Authorization": "bearer dead"})
    response = connection.getresponse()
    print(response.status, b"Sign in again" in response.read())
`

func TestStockPythonReadsTheRefusalOfItsUpload(t *testing.T) {
	t.Parallel()
	for _, site := range []string{"", "log\nencode gzip\n" + block("gatehouse", "cors *") + "reverse_proxy BACKEND"} {
		g := start(t, config{app: alice, site: site})
		python := newStockClient(t, "python3")
		equal(t, python.succeeds("-c", blindUploader, fmt.Sprint(g.port)), strings.Repeat("401 True\n", 5))
		equal(t, g.backend.requests.Load(), 0)
	}
}
