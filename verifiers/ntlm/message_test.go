package ntlm

import (
	"bytes"
	"errors"
	"strings"
	"testing"
	"unicode"
	"unicode/utf8"

	"pgregory.net/rapid"

	_ "github.com/gatehouse/gatehouse/internal/testbed/seeded"
	"github.com/gatehouse/gatehouse/verifiers"
	"github.com/gatehouse/gatehouse/verifiers/internal/spnego"
)

const negoex spnego.Mechanism = "\x2b\x06\x01\x04\x01\x82\x37\x02\x02\x1e"

// wrongResponse has the size of an NTLMv2 response, and fits no password.
var wrongResponse = make([]byte, 48)

func claim(domain, user string) []byte {
	return authenticateMessage(flagUnicode, encodeUTF16(domain), encodeUTF16(user), wrongResponse)
}

func offer(token []byte, mechanisms ...spnego.Mechanism) []byte {
	return spnego.Offer{Mechanisms: mechanisms, Token: token}.Marshal()
}

func parse(t *testing.T, token []byte) Message {
	t.Helper()
	m, ok := Parse(token)
	if !ok {
		t.Fatalf("%x is not NTLM", token)
	}
	return m
}

// expect checks that err is want, and of no other class besides.
func expect(t *testing.T, err, want error, mention string) {
	t.Helper()
	if !errors.Is(err, want) || (errors.Is(err, verifiers.ErrRejected) && errors.Is(err, verifiers.ErrUnavailable)) ||
		errors.Is(err, ErrNoHandshake) != errors.Is(want, ErrNoHandshake) {
		t.Fatalf("got %v, want %v", err, want)
	}
	if err != nil && (!strings.Contains(err.Error(), mention) || strings.Contains(err.Error(), "alice")) {
		t.Errorf("%q should mention %q, and no client", err, mention)
	}
}

func TestParseTellsNTLMFromTheRest(t *testing.T) {
	negotiate, authenticate := negotiateMessage(flagUnicode), claim("AD", "alice")
	for title, test := range map[string]struct {
		token []byte
		want  Kind
	}{
		"negotiate":              {negotiate, Negotiate},
		"authenticate":           {authenticate, Authenticate},
		"negotiate in SPNEGO":    {offer(negotiate, spnego.NTLM, negoex), Negotiate},
		"authenticate in SPNEGO": {spnego.Completed(spnego.NTLM, authenticate), Authenticate},
		"NTLM as second choice":  {offer([]byte("NEGOEXTS"), negoex, spnego.NTLM), Negotiate},
		"Kerberos first":         {offer([]byte("ticket"), spnego.MicrosoftKerberos, spnego.NTLM), 0},
		"NTLM under its name":    {offer(negotiate, spnego.Kerberos, spnego.NTLM), 0},
		"a ticket under NTLM's":  {offer([]byte("ticket"), spnego.NTLM, spnego.Kerberos), 0},
		"NTLM not offered":       {offer(negotiate, negoex), 0},
		"no mechanism":           {offer(negotiate), 0},
		"a challenge":            {[]byte(signature + "\x02\x00\x00\x00"), 0},
		"cut short":              {[]byte(signature), 0},
		"too large":              {append(bytes.Clone(negotiate), make([]byte, maxToken)...), 0},
		"nothing":                {nil, 0},
	} {
		if m, ok := Parse(test.token); m.Kind != test.want || ok != (test.want != 0) {
			t.Errorf("%s: got %d, %v", title, m.Kind, ok)
		}
	}
}

func TestParseReadsAnyName(t *testing.T) {
	names := rapid.StringOfN(rapid.RuneFrom([]rune("$. 😀"), unicode.Letter), 1, 40, -1)
	rapid.Check(t, func(t *rapid.T) {
		domain, user := names.Draw(t, "domain"), names.Draw(t, "user")
		for _, token := range [][]byte{claim(domain, user), spnego.Completed(spnego.NTLM, claim(domain, user))} {
			if m, _ := Parse(token); m.Domain != domain || m.User != user || m.invalid != "" {
				t.Fatalf("got %+v", m)
			}
		}
	})
}

func TestParseClaimsNoNameThatSambaMightReadOtherwise(t *testing.T) {
	sound := claim("AD", "alice")
	for title, token := range map[string][]byte{
		"NUL in the user":   claim("AD", "alice\x00x"),
		"NUL in the domain": claim("AD\x00x", "alice"),
		"too long":          claim("AD", "alice"+strings.Repeat(" ", 300)),
		"half a character":  authenticateMessage(flagUnicode, nil, []byte("a\x00l"), wrongResponse),
		"a lone surrogate":  authenticateMessage(flagUnicode, nil, []byte("a\x00\x00\xd8"), wrongResponse),
		"a code page":       authenticateMessage(0, nil, []byte("zoë"), wrongResponse),
		"out of bounds":     sound[:len(sound)-2],
		"no flags":          sound[:60],
		"in the wrong leg":  offer(sound, spnego.NTLM),
	} {
		if m := parse(t, token); m.User != "" || m.Domain != "" || m.invalid == "" {
			t.Errorf("%s: got %+v", title, m)
		}
	}
}

func TestIdentify(t *testing.T) {
	for _, test := range []struct{ verified, claimed, want string }{
		{`AD\alice`, "ALICE", `AD\alice`},
		{`AD+alice`, "alice", `AD\alice`},
		{`alice`, "alice", `OWN\alice`},
		{`AD\alice`, "alice@ad.example.test", `AD\alice`},
		{`AD\zoë b`, "ZOË B", `AD\zoë b`},
		{`AD\guest`, "alice", ""},
		{`AD\Guest`, "guest", ""},
		{`AD\malice`, "alice", ""},
		{`AD\m+alice`, "alice", ""},
		{`AD.alice`, "alice", ""},
		{`\alice`, "alice", ""},
		{`AD\`, "@x", ""},
		{``, "alice", ""},
	} {
		client, err := identify(test.verified, test.claimed, "OWN")
		if (err != nil) != (test.want == "") || (err == nil && client.Domain+`\`+client.User != test.want) {
			t.Errorf("%+v: got %+v, %v", test, client, err)
		}
	}
}

func FuzzParse(f *testing.F) {
	f.Add(negotiateMessage(flagUnicode))
	f.Add(claim("AD", "zoë"))
	f.Add(authenticateMessage(0, []byte("AD"), []byte("alice"), wrongResponse))
	f.Add(offer(negotiateMessage(0), spnego.NTLM))
	f.Add(spnego.Completed(spnego.NTLM, claim("", "alice@ad.example.test")))
	f.Add([]byte(signature + "\x02" + strings.Repeat("\x00", 31) + "\x06\x00\x06\x00\x30\x00\x00\x00\x02\x00\x02\x00A\x00"))
	f.Fuzz(func(t *testing.T, token []byte) {
		readChallenge(token)
		m, ok := Parse(token)
		name := m.Domain + m.User
		if ok != (m.Kind == Negotiate || m.Kind == Authenticate) || (m.Kind != Authenticate && name != "") ||
			(m.Kind == Authenticate && m.invalid == "" && m.User == "") ||
			!utf8.ValidString(name) || strings.ContainsFunc(name, unicode.IsControl) {
			t.Fatalf("got %+v, %v", m, ok)
		}
	})
}
