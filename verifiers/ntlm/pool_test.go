package ntlm

import (
	"context"
	"encoding/base64"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/gatehouse/gatehouse/internal/testbed"
	"github.com/gatehouse/gatehouse/verifiers"
)

// A script takes the place of ntlm_auth, to fail in ways that the real one will not on request.
type script struct {
	*Authenticator
	pids string
}

// scripted gives challenges, runs onAnswer for an Authenticate message, and notes its process id.
func scripted(t *testing.T, onAnswer string) script {
	t.Helper()
	if _, err := os.Stat("/proc/self"); err != nil {
		testbed.Skip(t, "counting processes needs /proc")
	}
	program := filepath.Join(t.TempDir(), "ntlm_auth")
	challenge := base64.StdEncoding.EncodeToString([]byte(signature + "\x02" + strings.Repeat("\x00", 11) + "\x01\x00\x00\x00"))
	text := fmt.Sprintf("#!/bin/sh\necho $$ >> \"$0.pids\"\nwhile read verb token; do\n"+
		"if [ $verb = YR ]; then echo TT %s; else %s; fi\ndone\n", challenge, onAnswer)
	if err := os.WriteFile(program, []byte(text), 0o700); err != nil {
		t.Fatal(err)
	}
	return script{open(t, program), program + ".pids"}
}

const acceptAlice = `printf '%s\n' 'AF AD\alice'`

// processes counts those ever started, and those that still exist, if only as zombies.
func (s script) processes() (started, left int) {
	pids, _ := os.ReadFile(s.pids) // missing until one has started
	for pid := range strings.FieldsSeq(string(pids)) {
		started++
		if _, err := os.Stat("/proc/" + pid); err == nil {
			left++
		}
	}
	return started, left
}

func (s script) expectProcesses(t *testing.T, started, left int) {
	t.Helper()
	if gotStarted, gotLeft := s.processes(); gotStarted != started || gotLeft != left {
		t.Errorf("%d processes were started and %d are left, want %d and %d", gotStarted, gotLeft, started, left)
	}
}

func (s script) challenge(ctx context.Context, conn string) error {
	m, _ := Parse(negotiateMessage(flagUnicode))
	_, err := s.Challenge(ctx, conn, m)
	return err
}

func (s script) verify(ctx context.Context, conn string) error {
	m, _ := Parse(claim("AD", "alice"))
	_, err := s.Verify(ctx, conn, m)
	return err
}

func briefly(t *testing.T) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), 100*time.Millisecond)
	t.Cleanup(cancel)
	return ctx
}

func TestNewNeedsTheProgram(t *testing.T) {
	if _, err := New(Config{Program: filepath.Join(t.TempDir(), "missing")}); err == nil || !strings.Contains(err.Error(), "winbind package") {
		t.Errorf("got %v", err)
	}
}

func TestProcessesAreBoundedAndReused(t *testing.T) {
	s := scripted(t, acceptAlice)
	s.pool.size, s.pool.grace = 4, time.Hour
	var clients sync.WaitGroup
	for i := range 100 {
		clients.Go(func() {
			if err := errors.Join(s.challenge(t.Context(), fmt.Sprint(i)), s.verify(t.Context(), fmt.Sprint(i))); err != nil {
				t.Error(err)
			}
		})
	}
	clients.Wait()
	s.Close()
	if started, left := s.processes(); started > 4 || left != 0 {
		t.Errorf("%d processes were started and %d are left", started, left)
	}
	expect(t, s.challenge(t.Context(), "late"), verifiers.ErrUnavailable, "shutting down")
}

func TestOnlyTheOldestHandshakeIsDisplacedAndOnlyAfterItsGrace(t *testing.T) {
	s := scripted(t, acceptAlice)
	s.pool.size, s.pool.grace = 2, time.Hour
	expect(t, errors.Join(s.challenge(t.Context(), "old"), s.challenge(t.Context(), "young")), nil, "")
	expect(t, s.challenge(briefly(t), "new"), verifiers.ErrUnavailable, "came free")
	s.pool.grace = 0
	expect(t, s.challenge(t.Context(), "new"), nil, "")
	expect(t, s.verify(t.Context(), "old"), ErrNoHandshake, "")
	expect(t, errors.Join(s.verify(t.Context(), "young"), s.verify(t.Context(), "new")), nil, "")
	s.expectProcesses(t, 2, 2)
}

func TestAConnectionHoldsOneProcessUntilAbandoned(t *testing.T) {
	s := scripted(t, acceptAlice)
	for range 3 {
		expect(t, s.challenge(t.Context(), "conn"), nil, "")
	}
	s.Abandon("conn")
	s.Abandon("conn")
	expect(t, s.verify(t.Context(), "conn"), ErrNoHandshake, "")
	expect(t, s.challenge(t.Context(), "other"), nil, "")
	s.expectProcesses(t, 1, 1)
	s.Close()
	s.expectProcesses(t, 1, 0)
}

func TestProcessesAreBoundedInTime(t *testing.T) {
	s := scripted(t, acceptAlice)
	s.pool.lifetime = 0
	expect(t, errors.Join(s.challenge(t.Context(), "conn"), s.verify(t.Context(), "conn")), nil, "")
	s.pool.idleTimeout = time.Millisecond
	expect(t, s.challenge(t.Context(), "conn"), nil, "")
	testbed.Eventually(t, "the process is gone", func() bool { _, left := s.processes(); return left == 0 })
	expect(t, s.verify(t.Context(), "conn"), ErrNoHandshake, "")
	s.expectProcesses(t, 2, 0)
}

func TestAProcessThatDiedIdleIsReplaced(t *testing.T) {
	s := scripted(t, acceptAlice+"; exit")
	for range 2 {
		expect(t, errors.Join(s.challenge(t.Context(), "conn"), s.verify(t.Context(), "conn")), nil, "")
	}
}

func TestAFailureIsNotAWrongPassword(t *testing.T) {
	for _, onAnswer := range []string{
		"exec sleep 60", "exit", "echo", "echo OK", "echo 'TT !'", "echo BH NT_STATUS_ACCESS_DENIED",
		"echo NA NT_STATUS_NO_LOGON_SERVERS alice", "echo NA NT_STATUS_IO_TIMEOUT", "printf %099999d 0",
	} {
		s := scripted(t, onAnswer)
		expect(t, s.challenge(t.Context(), "conn"), nil, "")
		expect(t, s.verify(briefly(t), "conn"), verifiers.ErrUnavailable, "ntlm_auth")
		s.expectProcesses(t, 1, 0)
	}
}

func TestCloseDuringHandshakes(t *testing.T) {
	s := scripted(t, acceptAlice)
	s.pool.size = 3
	expect(t, s.challenge(t.Context(), "pending"), nil, "")
	var clients sync.WaitGroup
	for i := range 30 {
		clients.Go(func() {
			conn := fmt.Sprint(i % 5) // shared, as HTTP/2 would
			if err := errors.Join(s.challenge(t.Context(), conn), s.verify(t.Context(), conn)); err != nil && !errors.Is(err, ErrNoHandshake) {
				t.Error(err)
			}
		})
		if i == 20 {
			clients.Go(s.Close)
		}
	}
	clients.Wait()
	if _, left := s.processes(); left != 0 {
		t.Errorf("%d processes are left", left)
	}
}

func TestCheckFindsTheWrongProgram(t *testing.T) {
	if findings := open(t, testbed.Need(t, "true")).Check(t.Context()); len(findings) != 1 || findings[0].Status != verifiers.Fault {
		t.Errorf("got %+v", findings)
	}
}
