package redis

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/redis/rueidis"
)

// callTimeout bounds each exchange with Redis.
const callTimeout = 4 * time.Second

// A command is for the master that serves its key.
type command struct {
	key   string
	words []string
}

func newCommand(name, key string, args ...string) command {
	return command{key, append([]string{name, key}, args...)}
}

// eval sends the whole script every time. That costs a few hundred bytes, and no
// script has to be loaded again after a restart or failover.
func eval(script string, keys []string, args ...string) command {
	return command{keys[0], slices.Concat([]string{"EVAL", script, strconv.Itoa(len(keys))}, keys, args)}
}

func formatInt(n int64) string { return strconv.FormatInt(n, 10) }

func millis(t time.Time) string { return formatInt(t.UnixMilli()) }

func micros(t time.Time) string { return formatInt(t.UnixMicro()) }

// sendOne sends a single command.
func (s *Store) sendOne(ctx context.Context, lane lane, c command) (rueidis.RedisResult, error) {
	results, err := s.send(ctx, lane, c)
	return results[0], err
}

// send pipelines commands to their masters. It returns a result for each even
// with an error, because some may have been applied.
func (s *Store) send(ctx context.Context, lane lane, commands ...command) ([]rueidis.RedisResult, error) {
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	x := s.newExchange(lane, commands)
	for {
		v, err := s.usableView(ctx)
		if err != nil {
			return x.results, err
		}
		if hold := time.Until(v.writableAt); lane == durable && hold > 0 {
			// Another gateway may still trust the old master, and would miss this write's invalidation.
			if err := pause(ctx, hold); err != nil {
				return x.results, fmt.Errorf("redis: a failover is under way; try again: %w", err)
			}
			continue
		}
		if err := x.step(ctx, v); err != nil || len(x.pending) == 0 {
			return x.results, err
		}
		if x.steps > 1 {
			s.wakeMonitor()
			if err := pause(ctx, retryPause); err != nil {
				return x.results, fmt.Errorf("%w: %w", errMoving, err)
			}
		}
	}
}

// sendWithView is for the monitor, which cannot wait for a newer view.
func (s *Store) sendWithView(ctx context.Context, v *view, commands ...command) ([]rueidis.RedisResult, error) {
	x := s.newExchange(plain, commands)
	for len(x.pending) > 0 {
		if x.steps > 1 {
			return nil, errMoving
		}
		if err := x.step(ctx, v); err != nil {
			return nil, err
		}
	}
	return x.results, nil
}

func pause(ctx context.Context, d time.Duration) error {
	select {
	case <-time.After(d):
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

// An exchange is a batch of commands on its way, through any redirections.
type exchange struct {
	importing *importingNodes
	lane      lane
	commands  []command
	results   []rueidis.RedisResult
	pending   []pendingCommand
	steps     int
}

// A pendingCommand is a command of an exchange that has yet to run.
type pendingCommand struct {
	// index is its position in the exchange's commands.
	index int
	// master is where a node redirected it, if one did. asking is set if that was by ASK.
	master string
	asking bool
}

var (
	errUnsent = errors.New("not sent")
	errMoving = errors.New("redis: a cluster slot is being moved; try again")
)

func (s *Store) newExchange(lane lane, commands []command) *exchange {
	x := &exchange{
		importing: &s.importing,
		lane:      lane,
		commands:  commands,
		results:   make([]rueidis.RedisResult, len(commands)),
		pending:   make([]pendingCommand, len(commands)),
	}
	for i := range x.pending {
		x.pending[i].index = i
		x.results[i] = rueidis.NewErrorResult(errUnsent)
	}
	return x
}

// step sends the pending commands to all their masters at once. The commands that
// are redirected stay pending.
func (x *exchange) step(ctx context.Context, v *view) error {
	x.steps++
	batches := map[*link][]pendingCommand{}
	for _, p := range x.pending {
		if p.asking {
			x.importing.add(p.master, time.Now())
		}
		l := v.link(p.master)
		if l == nil {
			p.asking = false
			l = v.link(v.masterOf(x.commands[p.index].key))
			if l == nil {
				return errors.New("redis: no master serves a slot; repair the cluster with redis-cli --cluster fix")
			}
		}
		batches[l] = append(batches[l], p)
	}
	x.pending = nil
	var (
		sends  sync.WaitGroup
		mu     sync.Mutex
		failed error
	)
	for l, batch := range batches {
		run := func() {
			redirected, err := x.run(ctx, l, batch)
			mu.Lock()
			defer mu.Unlock()
			x.pending = append(x.pending, redirected...)
			if err != nil {
				failed = err
			}
		}
		if len(batches) == 1 {
			run()
		} else {
			sends.Go(run)
		}
	}
	sends.Wait()
	return failed
}

func (x *exchange) run(ctx context.Context, l *link, batch []pendingCommand) (redirected []pendingCommand, err error) {
	if err := l.checkTrusted(time.Now()); err != nil {
		return nil, err
	}
	words := make([][]string, 0, len(batch))
	for _, p := range batch {
		if p.asking {
			words = append(words, []string{"ASKING"})
		}
		words = append(words, x.commands[p.index].words)
	}
	results := l.lanes[x.lane].send(ctx, words...)
	for _, p := range batch {
		if p.asking {
			results = results[1:] // skip the reply to ASKING
		}
		x.results[p.index] = results[0]
		results = results[1:]
		if failed := resultError(x.results[p.index]); failed != nil {
			if next, ok := redirection(failed, p.index, l.address); ok {
				redirected = append(redirected, next)
			} else {
				err = failed
			}
		}
	}
	if err == nil && x.lane == durable && len(redirected) < len(batch) {
		err = l.awaitReplicas(ctx)
	}
	// If the master was replaced meanwhile, its answers cannot be trusted.
	if lost := l.checkTrusted(time.Now()); lost != nil {
		return nil, lost
	}
	if err != nil {
		return nil, l.wrap(err)
	}
	return redirected, nil
}

// redirection reads the errors by which a node says that it ran nothing, and
// that the command should be sent elsewhere or later.
func redirection(err error, index int, reporter string) (pendingCommand, bool) {
	if _, ok := rueidis.IsRedisErr(err); !ok {
		return pendingCommand{}, false
	}
	kind, rest, _ := strings.Cut(err.Error(), " ")
	_, address, _ := strings.Cut(rest, " ")
	if colon := strings.LastIndexByte(address, ':'); colon >= 0 && (kind == "MOVED" || kind == "ASK") {
		master := joinAddress(address[:colon], address[colon+1:], reporter)
		return pendingCommand{index: index, master: master, asking: kind == "ASK"}, true
	}
	return pendingCommand{index: index}, kind == "TRYAGAIN"
}
