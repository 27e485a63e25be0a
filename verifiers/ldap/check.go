package ldap

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/gatehouse/gatehouse/verifiers"
)

const (
	checkTime     = 5 * time.Second
	renewalNotice = 14 * 24 * time.Hour
)

// Check tests each server on a new connection: that it is reachable, that its
// certificate is good, that the service account binds, and that it finds users.
func (d *Directory) Check(ctx context.Context) []verifiers.Finding {
	ctx, cancel := context.WithTimeout(ctx, checkTime)
	defer cancel()
	findings := make([][]verifiers.Finding, len(d.servers))
	var checks sync.WaitGroup
	for i, s := range d.servers {
		checks.Go(func() { findings[i] = d.checkServer(ctx, s) })
	}
	checks.Wait()
	return slices.Concat(findings...)
}

func (d *Directory) checkServer(ctx context.Context, s *server) []verifiers.Finding {
	c, err := d.dial(ctx, s, searching)
	if err != nil {
		return []verifiers.Finding{s.faultFinding(err)}
	}
	defer c.close()
	return []verifiers.Finding{d.checkCertificate(c), d.checkUsers(ctx, c)}
}

func (d *Directory) checkCertificate(c *conn) verifiers.Finding {
	state, secured := c.TLSConnectionState()
	if !secured {
		return c.server.finding(verifiers.Warning, "passwords cross the network in the clear", "give the server a certificate, and remove insecure_plaintext")
	}
	certificate := state.PeerCertificates[0]
	detail := fmt.Sprintf("the certificate is issued by %s, and good until %s", certificate.Issuer, certificate.NotAfter.Format(time.DateOnly))
	if certificate.NotAfter.Sub(d.now()) < renewalNotice {
		return c.server.finding(verifiers.Warning, detail, "renew the server's certificate")
	}
	return c.server.finding(verifiers.Fine, detail, "")
}

func (d *Directory) checkUsers(ctx context.Context, c *conn) verifiers.Finding {
	var users []Entry
	err := c.withContext(ctx, func() (err error) {
		users, err = d.findUsers(c, d.userFilter(c, "*"))
		return err
	})
	if err != nil {
		return c.server.faultFinding(err)
	}
	who := "the service account binds, and"
	kind := "an LDAP directory"
	if d.config.BindUser == "" {
		who = "an anonymous search"
	}
	if c.activeDirectory {
		kind = "Active Directory"
	}
	if len(users) == 0 {
		return c.server.finding(verifiers.Warning, fmt.Sprintf("%s finds no user under %s", who, d.config.BaseDN),
			"check base_dn and user_filter, and that the service account in bind may read users")
	}
	return c.server.finding(verifiers.Fine, fmt.Sprintf("%s finds users under %s (%s)", who, d.config.BaseDN, kind), "")
}

func (s *server) finding(status verifiers.Status, detail, remedy string) verifiers.Finding {
	return verifiers.Finding{Subject: s.url, Status: status, Detail: detail, Remedy: remedy}
}

func (s *server) faultFinding(err error) verifiers.Finding {
	if f, ok := errors.AsType[*fault](err); ok {
		return s.finding(verifiers.Fault, fmt.Sprintf("%s: %v", f.doing, f.cause), f.remedy)
	}
	return s.finding(verifiers.Fault, err.Error(), "check that the server is healthy")
}
