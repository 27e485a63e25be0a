package ntlm

import (
	"context"
	"encoding/base64"
	"fmt"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/gatehouse/gatehouse/verifiers"
)

const maxLookups = 16 // at once; further ones wait

// A logon is a handshake that succeeded.
type logon struct {
	name    string // as winbind spells it
	nonce   []byte
	message Message
}

// SID returns the SID of a client who has just been verified.
//
// ntlm_auth does not report it, and winbind's cache may still have the SID of an
// earlier user of the same name. So the domain is asked to check the client's response
// again, this time requiring the SID that winbind gave.
func (a *Authenticator) SID(ctx context.Context, client Client) (string, error) {
	if client.logon == nil {
		return "", ErrNoHandshake
	}
	answer, err := a.wbinfo(ctx, "--name-to-sid="+client.logon.name)
	if err != nil {
		return "", err
	}
	sid, kind, _ := strings.Cut(answer, " ")
	isAccount := strings.HasPrefix(kind, "SID_USER") || strings.HasPrefix(kind, "SID_COMPUTER")
	if !strings.HasPrefix(sid, "S-1-") || !isAccount {
		return "", errStaleSID
	}
	m := client.logon.message
	encode := func(text string) string { return base64.StdEncoding.EncodeToString([]byte(text)) }
	request := fmt.Sprintf("Username:: %s\nNT-Domain:: %s\nLANMAN-Challenge: %x\nNT-Response: %x\n.\n",
		encode(m.User), encode(m.Domain), client.logon.nonce, m.response)
	answer, err = a.run(ctx, request, a.pool.program, "--helper-protocol=ntlm-server-1", "--require-membership-of="+sid)
	switch {
	case strings.HasPrefix(answer, "Authenticated: Yes"):
		return sid, nil
	case err != nil:
		return "", err
	case strings.Contains(answer, "attempted logon is invalid") || strings.Contains(strings.ToLower(answer), "logon failure"):
		return "", errStaleSID
	}
	return "", fmt.Errorf("%w: ntlm_auth did not confirm the user's SID; %s", verifiers.ErrUnavailable, winbindRemedy)
}

var errStaleSID = rejected("winbind's cache has an earlier holder of the user's name; wait for it to lapse, or run `net cache flush`")

// Groups returns the SIDs of the security groups in a user's last logon.
func (a *Authenticator) Groups(ctx context.Context, sid string) ([]string, error) {
	answer, err := a.wbinfo(ctx, "--user-domgroups="+sid)
	return slices.DeleteFunc(strings.Fields(answer), func(group string) bool { return group == sid }), err
}

// wbinfo runs the program that Samba installs beside ntlm_auth, or else the one on PATH.
func (a *Authenticator) wbinfo(ctx context.Context, option string) (string, error) {
	program, err := exec.LookPath(filepath.Join(filepath.Dir(a.pool.program), "wbinfo"))
	if err != nil {
		program = "wbinfo"
	}
	return a.run(ctx, "", program, option)
}

// run returns a program's output. Its standard error may hold a name, and is dropped.
func (a *Authenticator) run(ctx context.Context, input, program string, options ...string) (string, error) {
	ctx, cancel := context.WithTimeout(ctx, maxCallTime)
	defer cancel()
	select {
	case a.lookups <- struct{}{}:
		defer func() { <-a.lookups }()
	case <-ctx.Done(): // the command then fails without starting
	}
	cmd := exec.CommandContext(ctx, program, options...)
	cmd.Stdin = strings.NewReader(input)
	cmd.WaitDelay = time.Second
	output, err := cmd.Output()
	if err != nil {
		return "", fmt.Errorf("%w: running Samba's %s: %w; %s", verifiers.ErrUnavailable, filepath.Base(program), err, winbindRemedy)
	}
	return strings.TrimSpace(string(output)), nil
}
