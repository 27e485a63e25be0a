package testbed

import (
	"bufio"
	"encoding/base64"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
)

// The mechanisms that a GSSClient can use. SPNEGO picks Kerberos or NTLM by the
// credentials in the client's environment.
const (
	GSSNegotiate = "1.3.6.1.5.5.2"
	GSSKerberos  = "1.2.840.113554.1.2.2"
	GSSNTLM      = "1.3.6.1.4.1.311.2.2.10"
)

// Debian's modules are installed for this Python, which need not be the one on PATH.
const systemPython = "/usr/bin/python3"

const gssProgram = `
import base64, sys
from gssapi import raw
flag = raw.RequirementFlag
target = raw.import_name(b"HTTP@localhost", raw.NameType.hostbased_service)
mechanism = raw.OID.from_int_seq(sys.argv[1])
context = None
for line in sys.stdin:
    verb, _, text = line.strip().partition(" ")
    data = base64.b64decode(text) or None
    try:
        if verb == "sign":
            state, token = "more", raw.get_mic(context, data)
        else:
            result = raw.init_sec_context(target, context=context if data else None, mech=mechanism,
                flags=[flag.mutual_authentication, flag.integrity], input_token=data)
            context, token = result.context, result.token
            state = "more" if result.more_steps else "done"
    except raw.GSSError as error:
        state, token = "failed", str(error).encode()
    print(state, base64.b64encode(token or b"").decode(), flush=True)
`

// A GSSClient is MIT's GSS-API library as a client of HTTP/localhost that
// demands mutual authentication.
type GSSClient struct {
	input  io.Writer
	output *bufio.Reader
}

// StartGSSClient starts a client with the environment from a Kinit or [NTLMEnv].
func StartGSSClient(t testing.TB, env []string, mechanism string) *GSSClient {
	t.Helper()
	if modules, _ := filepath.Glob("/usr/lib/python3/dist-packages/gssapi"); modules == nil {
		Skip(t, "python3-gssapi is not installed; scripts/test installs it")
	}
	cmd := exec.Command(Need(t, systemPython), "-c", gssProgram, mechanism)
	cmd.Env, cmd.Stderr = env, os.Stderr
	input, err := cmd.StdinPipe()
	if err != nil {
		t.Fatal(err)
	}
	output, err := cmd.StdoutPipe()
	if err != nil {
		t.Fatal(err)
	}
	if err := cmd.Start(); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		_ = cmd.Process.Kill() // it may be gone already
		_ = cmd.Wait()         // reports the kill
	})
	return &GSSClient{input, bufio.NewReader(output)}
}

// NTLMEnv returns the environment for a GSS-API client, such as curl --negotiate,
// that has a password and no Kerberos ticket, and so uses NTLM inside SPNEGO.
func NTLMEnv(t testing.TB, domain, user, password string) []string {
	t.Helper()
	if mechanisms, _ := filepath.Glob("/etc/gss/mech.d/*ntlmssp*"); mechanisms == nil {
		Skip(t, "gss-ntlmssp is not installed; scripts/test installs it")
	}
	dir := t.TempDir()
	users := filepath.Join(dir, "users")
	conf := filepath.Join(dir, "krb5.conf")
	mustWrite(t, users, domain+":"+user+":"+password+"\n")
	mustWrite(t, conf, krb5Conf("NONE.TEST", Address(Port(t)), ""))
	return append(os.Environ(), "NTLM_USER_FILE="+users, "NTLMUSER="+user, "LC_ALL=C.UTF-8",
		"KRB5_CONFIG="+conf, "KRB5CCNAME=FILE:"+filepath.Join(dir, "none"))
}

// Begin starts a new exchange, and returns its first token.
func (c *GSSClient) Begin(t testing.TB) []byte {
	t.Helper()
	return c.Answer(t, nil)
}

// Answer returns the client's answer to a token of the server's.
func (c *GSSClient) Answer(t testing.TB, challenge []byte) []byte {
	t.Helper()
	return c.token(t, "step", challenge)
}

// Sign returns a message's MIC under the keys of the exchange.
func (c *GSSClient) Sign(t testing.TB, message []byte) []byte {
	t.Helper()
	return c.token(t, "sign", message)
}

// Finish gives the client the server's last token. It returns nil only if that
// convinces the client and ends the exchange.
func (c *GSSClient) Finish(t testing.TB, reply []byte) error {
	t.Helper()
	if state, detail := c.call(t, "step", reply); state != "done" || len(reply) == 0 {
		return fmt.Errorf("the client is not convinced: %s %q", state, detail)
	}
	return nil
}

func (c *GSSClient) token(t testing.TB, verb string, data []byte) []byte {
	t.Helper()
	state, token := c.call(t, verb, data)
	if state == "failed" {
		t.Fatalf("the GSS-API client failed: %s", token)
	}
	return token
}

func (c *GSSClient) call(t testing.TB, verb string, data []byte) (state string, result []byte) {
	t.Helper()
	if _, err := fmt.Fprintln(c.input, verb, base64.StdEncoding.EncodeToString(data)); err != nil {
		t.Fatal(err)
	}
	line, err := c.output.ReadString('\n')
	if err != nil {
		t.Fatalf("the GSS-API client stopped: %v", err)
	}
	state, encoded, _ := strings.Cut(strings.TrimSpace(line), " ")
	result, err = base64.StdEncoding.DecodeString(encoded)
	if err != nil {
		t.Fatal(err)
	}
	return state, result
}
