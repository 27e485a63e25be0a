package caddymodule

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
	"github.com/dustin/go-humanize"
)

// A setting is one kind of line in a Caddyfile block.
type setting struct {
	// usage starts with the setting's name. It is shown when the arguments are wrong.
	usage      string
	repeatable bool
	// parse is called with the dispenser on the setting's name.
	parse func(*caddyfile.Dispenser) error
}

func (s setting) name() string { return strings.Fields(s.usage)[0] }

// errUsage makes parseBlock report the setting's usage.
var errUsage = errors.New("wrong arguments")

// placed is an error that names its line.
type placed struct{ error }

func (p placed) Unwrap() error { return p.error }

// at adds a token's file and line to an error, unless it already has them. err may be nil.
func at(token caddyfile.Token, err error) error {
	if _, ok := errors.AsType[placed](err); ok || err == nil {
		return err
	}
	d := caddyfile.NewDispenser([]caddyfile.Token{token})
	d.Next()
	return placed{d.WrapErr(err)}
}

// parseBlock reads a block whose lines are the given settings. block names it in errors.
func parseBlock(d *caddyfile.Dispenser, block string, settings ...setting) error {
	seen := map[string]int{}
	for nesting := d.Nesting(); d.NextBlock(nesting); {
		head := d.Token()
		i := slices.IndexFunc(settings, func(s setting) bool { return s.name() == head.Text })
		if i < 0 {
			var names []string
			for _, s := range settings {
				names = append(names, s.name())
			}
			return at(head, fmt.Errorf("%s has no setting %q; it has %s", block, head.Text, strings.Join(names, ", ")))
		}
		if line, twice := seen[head.Text]; twice && !settings[i].repeatable {
			return at(head, fmt.Errorf("%s is set in line %d already; keep one", head.Text, line))
		}
		seen[head.Text] = head.Line
		err := settings[i].parse(d)
		if errors.Is(err, errUsage) {
			return at(head, fmt.Errorf("write `%s`", settings[i].usage))
		}
		if err != nil {
			return at(head, err)
		}
	}
	return nil
}

// arguments reads the rest of a line. It refuses a line that opens a block, and an empty
// argument, which is what an unset {$VARIABLE} in quotes leaves.
func arguments(d *caddyfile.Dispenser, least, most int) ([]string, error) {
	args := d.RemainingArgs()
	line := d.Line()
	opensBlock := false
	if d.Next() {
		opensBlock = d.Val() == "{" && d.Line() == line
		d.Prev()
	}
	if len(args) < least || len(args) > most || slices.Contains(args, "") || opensBlock {
		return nil, errUsage
	}
	return args, nil
}

// line is a setting with a number of arguments in a range. If there is no upper limit,
// the line may be repeated.
func line(usage string, least, most int, set func(args []string) error) setting {
	return setting{
		usage:      usage,
		repeatable: most == math.MaxInt,
		parse: func(d *caddyfile.Dispenser) error {
			args, err := arguments(d, least, most)
			if err != nil {
				return err
			}
			return set(args)
		},
	}
}

// checked runs the checks on each argument that has no placeholder.
func checked(args []string, checks []func(string) error) error {
	for _, arg := range args {
		if hasPlaceholder(arg) {
			continue
		}
		for _, check := range checks {
			if err := check(arg); err != nil {
				return err
			}
		}
	}
	return nil
}

// text is a setting with one argument.
func text(usage string, target *string, checks ...func(string) error) setting {
	return line(usage, 1, 1, func(args []string) error {
		*target = args[0]
		return checked(args, checks)
	})
}

// list is a setting that adds to its values if it is repeated.
func list(usage string, target *[]string, checks ...func(string) error) setting {
	return line(usage, 1, math.MaxInt, func(args []string) error {
		*target = append(*target, args...)
		return checked(args, checks)
	})
}

// flag is a setting without arguments.
func flag(name string, target *bool) setting {
	return line(name, 0, 0, func([]string) error {
		*target = true
		return nil
	})
}

// value is a setting with one argument, which parse converts.
func value[T any](usage string, target *T, parse func(string) (T, error)) setting {
	return line(usage, 1, 1, func(args []string) (err error) {
		*target, err = parse(args[0])
		return err
	})
}

// named is a block with a name, such as `technician alice { … }`.
func named(usage string, parse func(d *caddyfile.Dispenser, name string) error) setting {
	return setting{
		usage:      usage,
		repeatable: true,
		parse: func(d *caddyfile.Dispenser) error {
			args := d.RemainingArgs()
			if len(args) != 1 || args[0] == "" {
				return errUsage
			}
			return parse(d, args[0])
		},
	}
}

func parseDuration(text string) (caddy.Duration, error) {
	duration, err := caddy.ParseDuration(text)
	if err != nil || duration <= 0 {
		return 0, fmt.Errorf("%q is not a duration above zero; write it with a unit, such as 30s, 15m or 8h", text)
	}
	return caddy.Duration(duration), nil
}

func parseCount(text string) (int, error) {
	count, err := strconv.Atoi(text)
	if err != nil || count <= 0 {
		return 0, fmt.Errorf("%q is not a whole number above zero; write digits only", text)
	}
	return count, nil
}

func parseSize(text string) (int, error) {
	size, err := humanize.ParseBytes(text)
	if err != nil || size == 0 || size > 1<<30 {
		return 0, fmt.Errorf("%q is not a size from 1 byte to 1GiB; write it as 1024 or 64KiB", text)
	}
	return int(size), nil
}
