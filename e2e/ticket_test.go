package e2e

import (
	"fmt"
	"net/url"
	"testing"

	"github.com/coder/websocket"

	"github.com/gatehouse/gatehouse/internal/testbed"
)

// The rules of tickets are tested beside the guard.

const acceptTickets = "accept token ticket"

func (g *gateway) askForTicket(token, path string) reply {
	g.t.Helper()
	return g.post("/api/token/ticket", url.Values{"path": {path}}.Encode(), "Authorization", "bearer "+token)
}

func (g *gateway) ticket(token, path string) string {
	g.t.Helper()
	body := decode[struct {
		Ticket    string `json:"ticket"`
		ExpiresIn int    `json:"expires_in"`
	}](g.t, g.askForTicket(token, path).is(200).body)
	equal(g.t, body.ExpiresIn, 30)
	return body.Ticket
}

// ticketed returns a path with a new ticket for it.
func (g *gateway) ticketed(token, path string) string {
	g.t.Helper()
	return path + "?gatehouse_ticket=" + g.ticket(token, path)
}

func (g *gateway) openSocketAt(target string) socket {
	g.t.Helper()
	conn, _, err := websocket.Dial(g.t.Context(), g.url+target, nil) //nolint:bodyclose // the library does
	must(g.t, err)
	g.t.Cleanup(func() { _ = conn.CloseNow() })
	return socket{g.t, conn}
}

func TestTheTicketEndpoint(t *testing.T) {
	t.Parallel()
	g := start(t, config{app: alice, directive: acceptTickets})
	token := g.aliceToken()
	arrived := g.get(g.ticketed(token, "/x")+"&a=%41", "").seen()
	equal(t, arrived.URI, "/x?a=%41")
	equal(t, arrived.identity(), g.get("/x", token).seen().identity())
	for _, spelling := range []string{" /x\n", "/x?a=1", g.url + "/x", "wss://api.example.com/x"} {
		g.get("/x?gatehouse_ticket="+g.ticket(token, spelling), "").is(200)
	}
	g.do("POST", "/api/token/ticket", `{"path":"/x"}`, "Content-Type", "application/json", "Authorization", "bearer "+token).is(200)
	for _, bad := range []string{"", "x", "*", "/100%"} {
		contains(t, g.askForTicket(token, bad).fails(400, "invalid_request"), "path")
	}
	g.askForTicket("dead", "/x").is(401)
	g.get("/api/token/ticket", token).is(405)

	// A ticket is for the path that the client calls, and no error route gets it back.
	down := "reverse_proxy /down " + testbed.Address(testbed.Port(t)) + "\n"
	g.reload(config{app: alice, site: "uri strip_prefix /v1\n" + block("gatehouse", acceptTickets) + down + "reverse_proxy BACKEND\n" + block("handle_errors", "reverse_proxy BACKEND")})
	equal(t, g.get(g.ticketed(token, "/v1/x"), "").seen().URI, "/x")
	g.get("/v1/x?gatehouse_ticket="+g.ticket(token, "/x"), "").is(401)
	equal(t, g.get(g.ticketed(token, "/down"), "").seen().URI, "/down")

	g.reload(config{app: alice})
	equal(t, g.askForTicket(token, "/x").seen().URI, "/api/token/ticket")
}

func TestATicketHoldsAcrossGatewaysAndDiesWithItsToken(t *testing.T) {
	t.Parallel()
	redis := testbed.StartRedis(t, testbed.RedisOptions{})
	c := config{global: "storage file_system " + t.TempDir(), app: "store redis " + redis.URL() + "\n" + alice, directive: acceptTickets}
	a, b := start(t, c), start(t, c)
	token := a.aliceToken()

	raced, both := a.ticketed(token, "/x"), []*gateway{a, b}
	equal(t, inParallel(10, func(i int) int { return both[i%2].get(raced, "").status }), map[int]int{200: 1, 401: 9})

	socket := b.openSocketAt(a.ticketed(token, "/socket"))
	socket.echoes()
	unused := a.ticket(token, "/x")
	names, err := redis.Do("KEYS", "*").AsStrSlice()
	must(t, err)
	keys := fmt.Sprint(names)
	contains(t, keys, ":m:") // marks
	lacks(t, keys, unused[len(unused)-20:])
	b.get("/x", unused).is(401)

	a.signOut(token).is(200)
	socket.ends()
	b.get("/x?gatehouse_ticket="+unused, "").is(401)
}

func TestATicketStaysSpentAfterACrash(t *testing.T) {
	t.Parallel()
	g := start(t, config{app: alice, directive: acceptTickets})
	spent := g.ticketed(g.aliceToken(), "/x")
	g.get(spent, "").is(200)
	g.kill()
	g.run()
	g.get(spent, "").is(401)
}
