// Package hashing limits how many passwords are checked at once, and makes every
// failed check take the same time.
package hashing

import (
	"context"
	"errors"
	"fmt"

	"github.com/gatehouse/gatehouse/internal/reply"
	"github.com/gatehouse/gatehouse/verifiers/password"
)

// Check returns one of these. It returns both if a generated secret was wrong and the
// queue was too busy to run the decoys.
var (
	ErrWrong = errors.New("no hash matches")
	ErrBusy  = fmt.Errorf("%w: passwords are waiting to be checked", reply.ErrBusy)
)

// Decoys are the hashes that every failed check computes, by cost. For each cost in use
// there are as many as any one account has. The time of a failure then reveals neither
// whether the name exists, nor how its password is hashed.
type Decoys map[string][]password.Hash

// With returns decoys that also cover an account with these hashes.
func (d Decoys) With(hashes []password.Hash) Decoys {
	own := Decoys{}
	for _, hash := range hashes {
		if cost := hash.Cost(); cost != "" {
			own[cost] = append(own[cost], hash)
		}
	}
	for cost, list := range d {
		if len(list) >= len(own[cost]) {
			own[cost] = list
		}
	}
	return own
}

// Check returns the index of the hash that one of readings matches. readings are the
// possible decodings of one secret. An unknown account has no hashes. A generated
// secret, whose hash costs nothing, is checked without waiting in the queue.
func (q *Queue) Check(ctx context.Context, from Source, hashes []password.Hash, readings []string, decoys Decoys) (int, error) {
	matches := func(hash password.Hash) bool {
		for _, secret := range readings {
			if hash.Matches(secret) {
				return true
			}
		}
		return false
	}
	var wrongSecret error
	for i, hash := range hashes {
		if hash.Cost() == "" {
			if matches(hash) {
				return i, nil
			}
			wrongSecret = ErrWrong
		}
	}
	left := decoys.With(hashes)
	if len(left) == 0 {
		return 0, ErrWrong
	}
	match := -1
	err := q.do(ctx, from, func() {
		for i, hash := range hashes {
			if cost := hash.Cost(); cost != "" {
				left[cost] = left[cost][1:] // a real hash takes the place of one decoy
				if matches(hash) {
					match = i
					return
				}
			}
		}
		for _, list := range left {
			for _, decoy := range list {
				// Decoys are other accounts' hashes. They are checked against a fixed text,
				// so that the time cannot reveal that somebody else has this password.
				for range readings {
					decoy.Matches("decoy")
				}
			}
		}
	})
	if err != nil {
		return 0, errors.Join(err, wrongSecret)
	}
	if match < 0 {
		return 0, ErrWrong
	}
	return match, nil
}
