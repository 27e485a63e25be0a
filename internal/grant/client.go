package grant

import (
	"encoding/base64"
	"net/http"
	"slices"
	"strings"

	"github.com/gatehouse/gatehouse/internal/access"
	"github.com/gatehouse/gatehouse/internal/charset"
	"github.com/gatehouse/gatehouse/internal/signin"
	"github.com/gatehouse/gatehouse/tokenstore"
)

// readClient returns an application's credentials, and whether they came as Basic.
func readClient(authorization string, p parameters, fieldSize int) (client signin.Client, basic bool, f *failure) {
	inBody := signin.Client{IDs: []string{p["client_id"]}, Secrets: []string{p["client_secret"]}}
	scheme, encoded := access.Credentials(authorization)
	if !strings.EqualFold(scheme, "Basic") {
		return inBody, false, nil
	}
	decoded, err := base64.RawStdEncoding.DecodeString(strings.TrimRight(encoded, "="))
	// `echo id:secret | base64` leaves a line end.
	id, secret, ok := strings.Cut(strings.TrimRight(string(decoded), "\r\n"), ":")
	if err != nil || !ok || len(id) > 3*fieldSize || len(secret) > 3*fieldSize {
		return client, true, invalidClient(true, "The Basic credentials are not the Base64 of client_id:client_secret.")
	}
	// RFC 6749 has them form-escaped, and many clients send them raw.
	client = signin.Client{
		IDs:     slices.Compact([]string{unescape(id), charset.Text([]byte(id))}),
		Secrets: slices.Compact([]string{unescape(secret), charset.Text([]byte(secret))}),
	}
	if p["client_id"] != "" && id != "" {
		if !slices.ContainsFunc(client.IDs, func(id string) bool { return tokenstore.Fold(id) == tokenstore.Fold(p["client_id"]) }) {
			return client, true, badRequest(invalidRequest, "The client_id is given twice, in the body and as Basic, and they differ.")
		}
		client.IDs = inBody.IDs
	}
	switch {
	case id == "" && secret == "" && p["client_id"] != "":
		return inBody, false, nil
	case secret == "" && p["client_secret"] != "":
		client.Secrets = inBody.Secrets
	case p["client_secret"] != "" && !slices.Contains(client.Secrets, p["client_secret"]):
		return client, true, badRequest(invalidRequest, "The client_secret is given twice, in the body and as Basic, and they differ.")
	}
	return client, true, nil
}

func invalidClient(challenge bool, description string) *failure {
	f := badRequest("invalid_client", description)
	if challenge {
		f.status = http.StatusUnauthorized
		f.challenge = `Basic realm="gatehouse", charset="UTF-8"`
	}
	return f
}
