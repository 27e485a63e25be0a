package guard

import (
	"encoding/base64"
	"encoding/json"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/gatehouse/gatehouse/internal/access"
	"github.com/gatehouse/gatehouse/internal/accounts"
	"github.com/gatehouse/gatehouse/internal/testbed/rig"
	"github.com/gatehouse/gatehouse/tokenstore"
)

func (s *site) askForTicket(authorization, path string) outcome {
	r := httptest.NewRequest(http.MethodPost, "/api/token/ticket", nil)
	r.Header.Set("Authorization", authorization)
	target, err := url.Parse(path)
	rig.Must(s.t, err)
	o := outcome{ResponseRecorder: httptest.NewRecorder(), t: s.t}
	s.IssueTicket(o, r, s.address, target)
	return o
}

func (s *site) ticket(authorization, path string) string {
	s.t.Helper()
	var body struct{ Ticket string }
	o := s.askForTicket(authorization, path)
	rig.Equal(s.t, o.Code, http.StatusOK)
	rig.Must(s.t, json.Unmarshal(o.Body.Bytes(), &body))
	return body.Ticket
}

// ticketed returns a path with a new ticket for it.
func (s *site) ticketed(authorization, path string) string {
	s.t.Helper()
	return path + "?gatehouse_ticket=" + s.ticket(authorization, path)
}

func TestATicketIsGoodOnceForThirtySeconds(t *testing.T) {
	s := newCarrierSite(t)
	ann := s.tokenOf("ann")
	early, late := s.ticketed(ann, "/ws"), s.ticketed(ann, "/ws")
	s.clock.Pass(30*time.Second - time.Millisecond)
	s.get(early, "").passes("ann", "")
	s.get(early, "").refused(401, "expired or used")
	s.clock.Pass(time.Millisecond)
	s.get(late, "").refused(401, "expired or used")

	raced := s.ticketed(ann, "/ws")
	var passed atomic.Int32
	var racers sync.WaitGroup
	for range 16 {
		racers.Go(func() {
			if s.get(raced, "").arrived != nil {
				passed.Add(1)
			}
		})
	}
	racers.Wait()
	rig.Equal(t, passed.Load(), 1)
}

func TestATicketIsForAGetOfItsPathUnderEveryReading(t *testing.T) {
	s := newCarrierSite(t)
	ann := s.tokenOf("ann")
	for _, c := range []struct {
		method, target string
		header         []string
	}{
		{"GET", "/a/b/?", nil}, {"GET", "/a/B?", nil}, {"GET", "/a%2Fb?", nil}, {"GET", "/a/b;x?", nil}, {"GET", "/a/b/c?", nil},
		{"POST", "/a/b?", nil}, {"HEAD", "/a/b?", nil}, {"get", "/a/b?", nil}, {"GET", "/a/b?_method=DELETE&", nil},
		{"GET", "/a/b?", []string{"X-HTTP-Method-Override", "DELETE"}},
		{"GET", "/a/b?", []string{"X-HTTP-Method-Override", "CONNECT"}},
		{"GET", "/a/b?", []string{"X-Original-URL", "/admin"}},
		{"GET", "/a/b?", []string{"X-Rewrite-URL", "%"}},
	} {
		query := "gatehouse_ticket=" + s.ticket(ann, "/a/b")
		s.do(c.method, c.target+query, c.header...).refused(401, "invalid_token")
		s.get("/a/b?"+query, "").refused(401, "expired or used")
	}
	// How a client escapes the path does not matter.
	s.get("/my%20r%c3%a9sum%C3%A9,1?gatehouse_ticket="+s.ticket(ann, "/my résumé%2C1"), "").passes("ann", "")

	overHTTP2 := httptest.NewRequest(http.MethodGet, s.ticketed(ann, "/ws"), nil)
	overHTTP2.Method, overHTTP2.ProtoMajor = http.MethodConnect, 2
	overHTTP2.Header.Set(":protocol", "websocket")
	s.send(s.Guard, overHTTP2, nil).passes("ann", "")
}

func TestATicketCannotBeAlteredOrUsedAsAToken(t *testing.T) {
	s := newCarrierSite(t)
	bob := s.tokenOf("bob")
	ticket := s.ticket(bob, "/x")
	content, err := base64.RawURLEncoding.DecodeString(strings.TrimPrefix(ticket, "ght_"))
	rig.Must(t, err)
	annsID, _ := access.IDOf(bare(s.tokenOf("ann")))
	copy(content, annsID[:])
	s.get("/x?gatehouse_ticket="+"ght_"+base64.RawURLEncoding.EncodeToString(content), "").refused(401)
	s.get("/x?gatehouse_ticket="+bare(bob), "").refused(401, "never a token")
	s.get("/x", "Bearer "+ticket).refused(401)
	s.askForTicket("Bearer "+ticket, "/x").refused(401)
	s.get("/x?gatehouse_ticket="+ticket, "").passes("bob", "")
}

func TestATicketPassesTheChecksOfItsToken(t *testing.T) {
	s := newCarrierSite(t)
	s.require("/admin", "admin")
	narrowed := s.issue(tokenstore.Token{Account: "ann", Narrowed: true, Roles: []string{"helpdesk"}})
	s.get(s.ticketed(narrowed, "/admin"), "").refused(403, "role admin")

	target := s.ticketed(narrowed, "/x")
	s.Audience = "other"
	s.get(target, "").refused(401, "another audience")
	s.askForTicket(narrowed, "/x").refused(401, "another audience")
	s.Audience = ""

	target = s.ticketed(narrowed, "/x")
	id, _ := access.IDOf(bare(narrowed))
	rig.Must(t, s.store.DeleteToken(t.Context(), id))
	s.get(target, "").refused(401, "revoked")

	bob := s.tokenOf("bob")
	target = s.ticketed(bob, "/x")
	_, err := s.registry.Edit(t.Context(), "bob", accounts.Patch{Allow: &[]string{"2001:db8::/32"}}.Apply)
	rig.Must(t, err)
	s.get(target, "").refused(403, "address")
	s.askForTicket(bob, "/x").refused(403, "address")
}

func TestOnlyAStoredTokenThatTheClientSetGetsATicket(t *testing.T) {
	s := newCarrierSite(t)
	s.Accept.Windows, s.Accept.SSO, s.Backend = true, true, "https://a"
	s.askForTicket("", "/x").refused(401, "Authorization: bearer")
	s.askForTicket(annsTicket, "/x").refused(401, "Authorization: bearer")
	s.askForTicket(basic("x", bare(s.tokenOf("ann"))), "/x").refused(401, "Authorization: bearer")
	s.askForTicket(annsJWT, "/x").refused(400, "provider's token")
	s.askForTicket(s.issue(tokenstore.Token{Account: "ann", Backend: s.Backend}), "/x").refused(400, "relayed token")
}

func TestAnAccountsTicketsAreBounded(t *testing.T) {
	s := newCarrierSite(t)
	for range ticketQuota.Count - 1 {
		_, _, err := s.gate.Rates.Take(t.Context(), tokenstore.RateSubject{Name: "ann", Vital: true}, []tokenstore.RateLimit{ticketQuota}, s.clock.Now())
		rig.Must(t, err)
	}
	s.ticket(s.tokenOf("ann"), "/x")
	s.askForTicket(s.tokenOf("ann"), "/x").refused(429, "Retry-After:[60]")
	s.ticket(s.tokenOf("bob"), "/x")
}

func TestATicketIsRemovedFromTheQuery(t *testing.T) {
	s := newCarrierSite(t)
	s.Rules.Public = rulesUnder("/public")
	ann := s.tokenOf("ann")
	for path, user := range map[string]string{"/x": "ann", "/public": ""} {
		r := s.get(path+"?b=%41+&gatehouse_ticket="+s.ticket(ann, path)+"&a", "").passes(user, "").request
		rig.Equal(t, [2]string{r.URL.RawQuery, r.RequestURI}, [2]string{"b=%41+&a", path + "?b=%41+&a"})
	}
	first := s.get(s.ticketed(ann, "/x"), "").passes("ann", "")
	s.send(s.Guard, first.request, first.pass).passes("ann", "")
}
