package hashing

import (
	"context"
	"time"
)

// Turn runs other costly work that unauthenticated clients can cause, if its turn comes.
// work returns how long to pause before the next turn starts.
func (q *Queue) Turn(ctx context.Context, from Source, work func() (rest time.Duration)) {
	if !q.wait(ctx, q.join(from)) {
		return
	}
	var rest time.Duration
	defer func() {
		if rest > 0 {
			time.AfterFunc(rest, q.passOn)
		} else {
			q.passOn()
		}
	}()
	rest = work()
}
