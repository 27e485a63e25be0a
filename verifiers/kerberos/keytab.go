package kerberos

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/jcmturner/gokrb5/v8/iana/etypeID"
	"github.com/jcmturner/gokrb5/v8/keytab"
	"github.com/jcmturner/gokrb5/v8/types"

	"github.com/gatehouse/gatehouse/verifiers"
)

var aesNames = map[int32]string{
	etypeID.AES128_CTS_HMAC_SHA1_96:    "aes128-cts-hmac-sha1-96",
	etypeID.AES256_CTS_HMAC_SHA1_96:    "aes256-cts-hmac-sha1-96",
	etypeID.AES128_CTS_HMAC_SHA256_128: "aes128-cts-hmac-sha256-128",
	etypeID.AES256_CTS_HMAC_SHA384_192: "aes256-cts-hmac-sha384-192",
}

func isAES(encryption int32) bool { return aesNames[encryption] != "" }

func encryptionName(encryption int32) string {
	switch {
	case isAES(encryption):
		return aesNames[encryption]
	case encryption == etypeID.RC4_HMAC:
		return "rc4-hmac"
	default:
		return fmt.Sprintf("encryption type %d", encryption)
	}
}

// A serviceKey is one entry of a keytab.
type serviceKey struct {
	types.EncryptionKey
	name, realm string
	version     uint32
}

func (k serviceKey) label() string { return fmt.Sprintf("%s@%s, kvno %d", k.name, k.realm, k.version) }

func (k serviceKey) isHTTP() bool { return strings.HasPrefix(strings.ToUpper(k.name), "HTTP/") }

// usable reports whether tickets are accepted under this key. Only HTTP/ principals
// count: whoever knows a key can forge tickets with it, and a carelessly exported
// keytab holds the keys of users.
func (k serviceKey) usable() bool { return k.isHTTP() && isAES(k.KeyType) }

func readKeytab(data []byte) ([]serviceKey, error) {
	file, err := withoutPanic(func() (*keytab.Keytab, error) {
		file := keytab.New()
		return file, file.Unmarshal(data)
	})
	if err != nil { // not passed on: gokrb5 quotes the file, keys and all
		return nil, errors.New("the file is damaged or is no keytab; export it again, and copy it as a binary file")
	}
	var keys []serviceKey
	for _, entry := range file.Entries {
		keys = append(keys, serviceKey{
			EncryptionKey: entry.Key,
			name:          strings.Join(entry.Principal.Components, "/"),
			realm:         entry.Principal.Realm,
			version:       entry.KVNO,
		})
	}
	if !slices.ContainsFunc(keys, serviceKey.isHTTP) {
		return nil, errors.New("it has no key for an HTTP/ principal; export one for HTTP/<the host name that clients use>")
	}
	if !slices.ContainsFunc(keys, serviceKey.usable) {
		return nil, errors.New("it has no AES key for its HTTP/ principal; allow AES for the service's account and export it again (ktpass /crypto AES256-SHA1)")
	}
	return keys, nil
}

// Check describes the keytab: one finding for each principal and key version.
func (a *Acceptor) Check() []verifiers.Finding {
	var labels []string
	byLabel := map[string][]serviceKey{}
	for _, key := range a.keys {
		if byLabel[key.label()] == nil {
			labels = append(labels, key.label())
		}
		byLabel[key.label()] = append(byLabel[key.label()], key)
	}
	var findings []verifiers.Finding
	for _, label := range labels {
		findings = append(findings, a.checkKeys(byLabel[label]))
	}
	return findings
}

func (a *Acceptor) checkKeys(keys []serviceKey) verifiers.Finding {
	var names []string
	for _, key := range keys {
		name := encryptionName(key.KeyType)
		if !key.usable() {
			name += " (not used)"
		}
		names = append(names, name)
	}
	finding := verifiers.Finding{
		Subject: "keytab",
		Status:  verifiers.Warning,
		Detail:  keys[0].label() + ": " + strings.Join(names, ", "),
	}
	switch {
	case !keys[0].isHTTP():
		finding.Remedy = "export only the HTTP/ principals, so that the gateway holds no key that it does not need"
	case !slices.ContainsFunc(keys, serviceKey.usable):
		finding.Remedy = "allow AES for the service's account and export the keytab again"
	case !strings.EqualFold(keys[0].realm, a.realm):
		finding.Remedy = fmt.Sprintf("only clients of %s count; correct realm, unless %s trusts it", a.realm, keys[0].realm)
	default:
		finding.Status = verifiers.Fine
	}
	return finding
}
