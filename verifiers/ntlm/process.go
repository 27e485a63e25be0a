package ntlm

import (
	"bufio"
	"cmp"
	"context"
	"encoding/base64"
	"fmt"
	"io"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/gatehouse/gatehouse/verifiers"
)

// The words of Squid's protocol, which ntlm_auth speaks a line at a time.
const (
	verbBegin    = "YR" // drops whatever handshake came before
	verbContinue = "KK"

	codeMoreNeeded    = "TT"
	codeAuthenticated = "AF"
	codeDenied        = "NA"
	codeBrokenHelper  = "BH"
)

// A process is one ntlm_auth, which serves one handshake at a time. It also
// exits by itself when its input closes, so it cannot outlive a killed gateway.
type process struct {
	program  string
	inSPNEGO bool

	cmd     *exec.Cmd // nil when stopped
	input   io.WriteCloser
	output  io.ReadCloser
	lines   *bufio.Scanner
	started time.Time
	used    bool // it has answered before

	challenge *challenge // of the pending handshake

	// These are set while the process is parked in the pool.
	parkedAt time.Time
	timer    *time.Timer
}

func (p *process) restart() error {
	p.stop()
	// With SPNEGO, Samba must see the framing too: Windows signs its list of
	// mechanisms with a key that only Samba learns, and wants that returned.
	protocol := "squid-2.5-ntlmssp"
	if p.inSPNEGO {
		protocol = "gss-spnego"
	}
	cmd := exec.Command(p.program, "--helper-protocol="+protocol)
	input, err := cmd.StdinPipe()
	if err == nil {
		p.output, err = cmd.StdoutPipe()
	}
	if err == nil {
		err = cmd.Start()
	}
	if err != nil {
		return fmt.Errorf("%w: starting ntlm_auth: %w", verifiers.ErrUnavailable, err)
	}
	p.cmd = cmd
	p.input = input
	p.lines = bufio.NewScanner(p.output)
	p.started = time.Now()
	p.used = false
	return nil
}

func (p *process) stop() {
	if p.cmd != nil {
		_ = p.cmd.Process.Kill() // it may be gone already
		_ = p.cmd.Wait()         // reports the kill
		p.cmd = nil
	}
}

// An answer is one line from ntlm_auth.
type answer struct {
	code  string
	token []byte
	text  string // a user or a status
}

// exchange sends a token and reads the answer. After an error the process is of no more use.
func (p *process) exchange(ctx context.Context, verb string, token []byte) (answer, error) {
	input, output := p.input, p.output
	stop := context.AfterFunc(ctx, func() {
		_ = input.Close()
		_ = output.Close()
	})
	_, err := fmt.Fprintf(input, "%s %s\n", verb, base64.StdEncoding.EncodeToString(token))
	if err == nil && !p.lines.Scan() {
		err = p.lines.Err()
		if err == nil {
			err = io.EOF
		}
	}
	if !stop() {
		return answer{}, fmt.Errorf("%w: ntlm_auth did not answer; check winbind with wbinfo --ping-dc: %w", verifiers.ErrUnavailable, ctx.Err())
	}
	if err != nil {
		return answer{}, fmt.Errorf("%w: ntlm_auth stopped; run it as the gateway's user to see why: %w", verifiers.ErrUnavailable, err)
	}
	a, ok := parseAnswer(p.lines.Text(), p.inSPNEGO)
	if !ok {
		return answer{}, fmt.Errorf("%w: the program does not answer as Samba's ntlm_auth does; check the path in ntlm", verifiers.ErrUnavailable)
	}
	p.used = true
	return a, nil
}

// parseAnswer reads "TT token" or "CODE text" for bare NTLM, and "CODE token
// text" for SPNEGO, where * stands for no token.
func parseAnswer(line string, inSPNEGO bool) (answer, bool) {
	var a answer
	a.code, a.text, _ = strings.Cut(line, " ")
	hasToken := a.code == codeMoreNeeded || (a.code == codeAuthenticated && inSPNEGO)
	if hasToken {
		var encoded string
		encoded, a.text, _ = strings.Cut(a.text, " ")
		if encoded != "*" {
			var err error
			a.token, err = base64.StdEncoding.DecodeString(encoded)
			if err != nil {
				return answer{}, false
			}
		}
	}
	return a, slices.Contains([]string{codeMoreNeeded, codeAuthenticated, codeDenied, codeBrokenHelper}, a.code)
}

var statusPattern = regexp.MustCompile(`NT_STATUS_[A-Z_]+`)

// clientStatuses are the statuses that mean that the client was refused. Any other is
// a failure of winbind or the domain, even when ntlm_auth reports it as a denial.
var clientStatuses = []string{
	"LOGON_FAILURE", "WRONG_PASSWORD", "NO_SUCH_USER", "NO_SUCH_DOMAIN", "INVALID_ACCOUNT_NAME",
	"ACCOUNT_DISABLED", "ACCOUNT_EXPIRED", "ACCOUNT_LOCKED_OUT", "ACCOUNT_RESTRICTION",
	"PASSWORD_EXPIRED", "PASSWORD_MUST_CHANGE", "INVALID_LOGON_HOURS", "INVALID_WORKSTATION",
	"LOGON_TYPE_NOT_GRANTED", "SMARTCARD_LOGON_REQUIRED", "AUTHENTICATION_FIREWALL_FAILED", "NTLM_BLOCKED",
	"NOLOGON_WORKSTATION_TRUST_ACCOUNT", "NOLOGON_SERVER_TRUST_ACCOUNT", "NOLOGON_INTERDOMAIN_TRUST_ACCOUNT",
	"INVALID_PARAMETER", "BUFFER_TOO_SMALL", "ILLEGAL_CHARACTER", "RPC_SEC_PKG_ERROR",
}

// failure returns the error for an unexpected answer. It includes only the status,
// since the rest of the text may hold a name.
func (a answer) failure() error {
	status := cmp.Or(statusPattern.FindString(a.text), "no status")
	switch {
	case a.code == codeMoreNeeded || a.code == codeAuthenticated:
		return rejected("the client does not follow the NTLM handshake")
	case slices.Contains(clientStatuses, strings.TrimPrefix(status, "NT_STATUS_")):
		return rejected("ntlm_auth answered " + status)
	default:
		return fmt.Errorf("%w: ntlm_auth answered %s; %s", verifiers.ErrUnavailable, status, winbindRemedy)
	}
}

const winbindRemedy = "check that winbind runs and reaches the domain (wbinfo --ping-dc), and that the gateway's user is in the group winbindd_priv"
