package kerberos

import (
	"bytes"
	"encoding/binary"

	"github.com/jcmturner/gofork/encoding/asn1"
	"github.com/jcmturner/gokrb5/v8/asn1tools"
	"github.com/jcmturner/gokrb5/v8/crypto"
	"github.com/jcmturner/gokrb5/v8/gssapi"
	"github.com/jcmturner/gokrb5/v8/iana"
	"github.com/jcmturner/gokrb5/v8/iana/asnAppTag"
	"github.com/jcmturner/gokrb5/v8/iana/chksumtype"
	"github.com/jcmturner/gokrb5/v8/iana/flags"
	"github.com/jcmturner/gokrb5/v8/iana/keyusage"
	"github.com/jcmturner/gokrb5/v8/iana/msgtype"
	"github.com/jcmturner/gokrb5/v8/messages"
	"github.com/jcmturner/gokrb5/v8/types"

	"github.com/gatehouse/gatehouse/verifiers/internal/spnego"
)

// maxToken is twice the largest token that Windows can be set to send.
const maxToken = 128 << 10

// The two bytes that precede a Kerberos message in a GSS-API token (RFC 4121, section 4.1).
const (
	requestPrefix = "\x01\x00"
	replyPrefix   = "\x02\x00"
)

// A request is a client's token, of which nothing is verified.
type request struct {
	messages.APReq
	// offered is the OID by which the client named Kerberos in SPNEGO. Windows expects
	// the same one in the reply. It is empty for a bare token.
	offered spnego.Mechanism
}

func parseRequest(token []byte) (request, error) {
	if len(token) > maxToken {
		return request{}, rejected("the token is over 128 KiB")
	}
	var req request
	if offer, ok := spnego.ParseOffer(token); ok {
		req.offered = offer.Mechanisms[0]
		token = offer.Token
		if !req.offered.IsKerberos() || len(token) == 0 {
			return request{}, rejected("the client did not open with a Kerberos ticket; check that it can get one for HTTP/<the host name in its URL>")
		}
	}
	mechanism, content, ok := spnego.Unframe(token)
	if !ok || !mechanism.IsKerberos() {
		return request{}, errMalformed
	}
	message, isRequest := bytes.CutPrefix(content, []byte(requestPrefix))
	if !isRequest {
		return request{}, errMalformed
	}
	if err := req.Unmarshal(message); err != nil || req.PVNO != iana.PVNO {
		return request{}, errMalformed
	}
	return req, nil
}

// reply makes the token that ends the exchange. A client that did not ask for
// an AP-REP gets none, since it would take one for an error.
func (r request) reply(sessionKey types.EncryptionKey, authenticator types.Authenticator) ([]byte, error) {
	var token []byte
	if r.wantsMutual(authenticator.Cksum) {
		message, err := apRep(sessionKey, authenticator)
		if err != nil {
			return nil, err
		}
		token = spnego.Frame(spnego.Kerberos, append([]byte(replyPrefix), message...))
	}
	if r.offered == "" {
		return token, nil
	}
	return spnego.Completed(r.offered, token), nil
}

// wantsMutual reports whether the client asked for mutual authentication, in the
// request's options or in the authenticator's checksum (RFC 4121, section 4.1.1).
func (r request) wantsMutual(checksum types.Checksum) bool {
	if r.APOptions.At(flags.APOptionMutualRequired) == 1 {
		return true
	}
	const flagsAt = 20
	if checksum.CksumType != chksumtype.GSSAPI || len(checksum.Checksum) < flagsAt+4 {
		return false
	}
	return binary.LittleEndian.Uint32(checksum.Checksum[flagsAt:])&gssapi.ContextFlagMutual != 0
}

// apRep proves that we hold the service's key, by returning the client's time
// under the session key (RFC 4120, section 3.2.4).
func apRep(sessionKey types.EncryptionKey, authenticator types.Authenticator) ([]byte, error) {
	plain, err := asn1.Marshal(messages.EncAPRepPart{
		CTime: authenticator.CTime.UTC(),
		Cusec: authenticator.Cusec,
		// GSS-API clients expect a number, though no message follows to use it.
		SequenceNumber: 1,
	})
	if err != nil {
		return nil, err
	}
	plain = asn1tools.AddASNAppTag(plain, asnAppTag.EncAPRepPart)
	encrypted, err := crypto.GetEncryptedData(plain, sessionKey, keyusage.AP_REP_ENCPART, 0)
	if err != nil {
		return nil, err
	}
	message, err := asn1.Marshal(messages.APRep{PVNO: iana.PVNO, MsgType: msgtype.KRB_AP_REP, EncPart: encrypted})
	if err != nil {
		return nil, err
	}
	return asn1tools.AddASNAppTag(message, asnAppTag.APREP), nil
}
