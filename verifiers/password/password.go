// Package password makes and checks the hashes of passwords and client secrets.
package password

import (
	"crypto/rand"
	"crypto/sha256"
	"crypto/subtle"
	"encoding/base64"
	"encoding/hex"
	"errors"
	"fmt"
	"regexp"
	"strconv"
	"strings"

	"golang.org/x/crypto/argon2"
	"golang.org/x/crypto/bcrypt"
)

const (
	// New hashes take OWASP's argon2id setting of 19 MiB and two passes.
	newMemory = 19 * 1024
	newPasses = 2

	// Anyone can make the gateway compute a hash, so none may be too costly.
	maxBcryptCost = 16
	maxMemory     = 256 * 1024
	maxPasses     = 16

	digestPrefix = "sha256:"
)

var (
	bcryptForm = regexp.MustCompile(`^\$2[aby]\$(\d\d)\$[./A-Za-z0-9]{53}$`)
	argon2Form = regexp.MustCompile(`^\$argon2id\$v=19\$m=(\d{1,9}),t=(\d{1,9}),p=(\d{1,3})\$([+/A-Za-z0-9]{11,})\$([+/A-Za-z0-9]{22,})$`)
)

// A Hash can tell whether a secret is the one that it was made from.
type Hash struct {
	cost    string
	matches func(secret []byte) bool
}

// Parse reads a bcrypt or argon2id hash, as `caddy hash-password` prints them,
// or sha256:<hex>. Its errors never repeat the text, which may be a password.
func Parse(text string) (Hash, error) {
	if digest, ok := strings.CutPrefix(text, digestPrefix); ok {
		return parseDigest(digest)
	}
	if parts := bcryptForm.FindStringSubmatch(text); parts != nil {
		return parseBcrypt(text, number(parts[1]))
	}
	if parts := argon2Form.FindStringSubmatch(text); parts != nil {
		return parseArgon2(number(parts[1]), number(parts[2]), number(parts[3]), parts[4], parts[5])
	}
	return Hash{}, errors.New("not a whole bcrypt or argon2id hash; make one with `caddy hash-password`")
}

func parseDigest(text string) (Hash, error) {
	want, err := hex.DecodeString(text)
	if err != nil || len(want) != sha256.Size {
		return Hash{}, errors.New("sha256: must be followed by 64 hexadecimal digits")
	}
	return Hash{matches: func(secret []byte) bool {
		got := sha256.Sum256(secret)
		return subtle.ConstantTimeCompare(got[:], want) == 1
	}}, nil
}

func parseBcrypt(text string, cost int) (Hash, error) {
	if cost < bcrypt.MinCost || cost > maxBcryptCost {
		return Hash{}, fmt.Errorf("the bcrypt cost is %d; hash it again with one from %d to %d", cost, bcrypt.MinCost, maxBcryptCost)
	}
	return Hash{cost: fmt.Sprint("bcrypt ", cost), matches: func(secret []byte) bool {
		return bcrypt.CompareHashAndPassword([]byte(text), secret) == nil
	}}, nil
}

func parseArgon2(memory, passes, threads int, saltText, keyText string) (Hash, error) {
	salt, saltErr := base64.RawStdEncoding.DecodeString(saltText)
	want, keyErr := base64.RawStdEncoding.DecodeString(keyText)
	if saltErr != nil || keyErr != nil {
		return Hash{}, errors.New("the argon2id hash is cut off; make one with `caddy hash-password`")
	}
	passesInRange := passes >= 1 && passes <= maxPasses
	threadsInRange := threads >= 1 && threads <= 255
	if memory > maxMemory || !passesInRange || !threadsInRange {
		return Hash{}, fmt.Errorf("the argon2id hash has m=%d,t=%d,p=%d; hash it again with m up to %d, t from 1 to %d and p from 1 to 255",
			memory, passes, threads, maxMemory, maxPasses)
	}
	return Hash{cost: fmt.Sprint("argon2id ", memory, passes, threads), matches: func(secret []byte) bool {
		got := argon2.IDKey(secret, salt, uint32(passes), uint32(memory), uint8(threads), uint32(len(want)))
		return subtle.ConstantTimeCompare(got, want) == 1
	}}, nil
}

// number converts digits that a regular expression has already checked.
func number(digits string) int {
	n, _ := strconv.Atoi(digits)
	return n
}

// Matches reports whether the hash was made from secret. An empty secret
// matches nothing.
func (h Hash) Matches(secret string) bool {
	if h.matches == nil {
		return false
	}
	// An empty secret is hashed too, so that refusing it takes the usual time.
	matched := h.matches([]byte(secret))
	return matched && secret != ""
}

// Cost is the same for hashes that take the same work to check. It is empty for
// SHA-256, which takes none to speak of and is fit only for generated secrets.
func (h Hash) Cost() string { return h.cost }

// Argon2id returns a new hash of a password.
func Argon2id(password string) string {
	salt := make([]byte, 16)
	_, _ = rand.Read(salt) // it never fails
	key := argon2.IDKey([]byte(password), salt, newPasses, newMemory, 1, 32)
	encode := base64.RawStdEncoding.EncodeToString
	return fmt.Sprintf("$argon2id$v=19$m=%d,t=%d,p=1$%s$%s", newMemory, newPasses, encode(salt), encode(key))
}

// Generate returns a new secret of 256 random bits, and its hash.
func Generate() (secret, hash string) {
	random := make([]byte, 32)
	_, _ = rand.Read(random) // it never fails
	secret = "ghs_" + base64.RawURLEncoding.EncodeToString(random)
	digest := sha256.Sum256([]byte(secret))
	return secret, digestPrefix + hex.EncodeToString(digest[:])
}
