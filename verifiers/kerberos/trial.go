package kerberos

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/jcmturner/gokrb5/v8/client"
	"github.com/jcmturner/gokrb5/v8/config"
	"github.com/jcmturner/gokrb5/v8/iana/etypeID"
	"github.com/jcmturner/gokrb5/v8/messages"

	"github.com/gatehouse/gatehouse/verifiers"
)

// SPNs returns the principals whose keys are used, without their realm.
func (a *Acceptor) SPNs() (names []string) {
	for _, key := range a.keys {
		listed := slices.ContainsFunc(names, func(name string) bool { return strings.EqualFold(name, key.name) })
		if key.usable() && !listed {
			names = append(names, key.name)
		}
	}
	return names
}

// A Trial is how to get a ticket as one of the realm's users.
type Trial struct {
	// KDCs are of the form host:port.
	KDCs           []string
	User, Password string
}

// CheckTicket gets a real ticket for an SPN and decrypts it. Only this can reveal a key
// that was made from an old password or with the wrong salt.
func (a *Acceptor) CheckTicket(ctx context.Context, trial Trial, spn string) verifiers.Finding {
	finding := verifiers.Finding{Subject: "keytab", Status: verifiers.Fault}
	encrypted, err := trial.fetch(ctx, strings.ToUpper(a.realm), spn)
	if err != nil {
		finding.Status = verifiers.Warning
		finding.Detail = fmt.Sprintf("the key of %s is not verified, since %s got no ticket for it: %v", spn, trial.User, err)
		finding.Remedy = "let the gateway reach port 88 of the servers in ldap, or try `curl --negotiate -u :` with a ticket"
		return finding
	}
	ticket := fmt.Sprintf("the KDC's ticket for %s (kvno %d, %s)", spn, encrypted.EncPart.KVNO, encryptionName(encrypted.EncPart.EType))
	hasKeyOfType := slices.ContainsFunc(a.keys, func(key serviceKey) bool {
		return key.usable() && key.KeyType == encrypted.EncPart.EType
	})
	_, _, err = a.decryptTicket(encrypted)
	switch {
	case err == nil:
		finding.Status = verifiers.Fine
		finding.Detail = "it opens " + ticket
	case errors.Is(err, errNotAES):
		finding.Detail = ticket + " does not use AES"
		finding.Remedy = "allow AES for the service's account (msDS-SupportedEncryptionTypes), set its password again, and export the keytab again"
	case !hasKeyOfType:
		finding.Detail = "it has no key of the type of " + ticket
		finding.Remedy = "export it again with that encryption type"
	default:
		finding.Detail = "no key opens " + ticket + ": it was made from another password, or with the wrong salt"
		finding.Remedy = "export it again with ktpass or samba-tool; ktutil needs `addent -f` to learn the salt"
	}
	return finding
}

// fetch asks the KDC for a ticket. gokrb5 takes no context, so if ctx ends first its
// goroutine runs on until gokrb5's own time limits stop it.
func (t Trial) fetch(ctx context.Context, realm, spn string) (messages.Ticket, error) {
	settings := config.New()
	settings.Realms = []config.Realm{{Realm: realm, KDC: slices.Clone(t.KDCs)}}
	defaults := &settings.LibDefaults
	defaults.DefaultRealm = realm
	defaults.UDPPreferenceLimit = 1 // TCP only
	defaults.DefaultTktEnctypeIDs = []int32{etypeID.AES256_CTS_HMAC_SHA1_96, etypeID.AES128_CTS_HMAC_SHA1_96}
	// With RC4 on offer, a service that lacks AES gets the ticket that its clients would.
	defaults.DefaultTGSEnctypeIDs = append(slices.Clone(defaults.DefaultTktEnctypeIDs), etypeID.RC4_HMAC)

	var ticket messages.Ticket
	done := make(chan error, 1)
	go func() {
		user := client.NewWithPassword(t.User, realm, t.Password, settings, client.DisablePAFXFAST(true))
		defer user.Destroy()
		var err error
		ticket, err = withoutPanic(func() (messages.Ticket, error) {
			ticket, _, err := user.GetServiceTicket(spn)
			return ticket, err
		})
		done <- err
	}()
	select {
	case err := <-done:
		return ticket, err
	case <-ctx.Done():
		return messages.Ticket{}, ctx.Err()
	}
}
