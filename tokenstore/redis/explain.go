package redis

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"regexp"
	"strings"

	"github.com/redis/rueidis"
)

var (
	errRefused = errors.New("the server refused the user or password")
	errNoRESP3 = errors.New("the server does not speak RESP3; use Redis 7 or later, or Valkey")

	unknownCommand = regexp.MustCompile("(?i)^(?:ERR )?unknown (?:sub)?command ['`]([^'`]*)")
)

const disabledAdvice = "the server or its provider has disabled it, and Gatehouse cannot do without; " +
	"enable it, or see docs/cluster.md for the services that can work"

// withAdvice adds what to do to the errors that it knows.
func withAdvice(err error) error {
	text := err.Error()
	line, _, _ := strings.Cut(text, "\n")
	// Only the command's name is kept. The reply goes on to quote its arguments, which
	// may include a password.
	unknown := unknownCommand.FindStringSubmatch(text)
	switch {
	case strings.Contains(text, "unknown command") && strings.Contains(text, "HELLO"):
		return errNoRESP3
	case strings.HasPrefix(text, "WRONGPASS"), strings.HasPrefix(text, "NOAUTH"):
		return fmt.Errorf("%w; check the user in the URL, and password", errRefused)
	case strings.HasPrefix(text, "NOPERM"), strings.Contains(line, "user executing the script"), strings.Contains(line, "ACL failure"):
		return fmt.Errorf("%s; give the user the ACL rule in docs/cluster.md, unless it is the provider that forbids this", line)
	case errors.Is(err, rueidis.ErrNoCache) && line == text:
		return errNoRESP3
	case errors.Is(err, rueidis.ErrNoCache):
		return fmt.Errorf("CLIENT TRACKING, by which gateways hear of revocations, is refused (%s): %s", line, disabledAdvice)
	case unknown != nil:
		return fmt.Errorf("the command %s is unknown: %s", strings.ToUpper(unknown[1]), disabledAdvice)
	case strings.Contains(line, "command called from script"):
		return fmt.Errorf("a command that a script calls is unknown (%s): %s", line, disabledAdvice)
	case strings.HasPrefix(text, "OOM"):
		return fmt.Errorf("%w; raise maxmemory, or add masters", err)
	}
	return withCertificateAdvice(err)
}

func withCertificateAdvice(err error) error {
	if _, ok := errors.AsType[*tls.CertificateVerificationError](err); !ok {
		return err
	}
	if _, ok := errors.AsType[x509.HostnameError](err); ok {
		return fmt.Errorf("%w; put a host name that the certificate has in the URL", err)
	}
	if invalid, ok := errors.AsType[x509.CertificateInvalidError](err); ok && invalid.Reason == x509.Expired {
		return fmt.Errorf("%w; renew it, or set this machine's clock", err)
	}
	return fmt.Errorf("%w; set ca to the authority that signed it", err)
}
