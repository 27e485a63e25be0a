// Package command is `caddy gatehouse`. All its commands but serve are clients of
// the admin API.
package command

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/url"
	"runtime/debug"
	"strings"

	"github.com/caddyserver/caddy/v2"
	caddycmd "github.com/caddyserver/caddy/v2/cmd"
	"github.com/spf13/cobra"

	"github.com/gatehouse/gatehouse/caddymodule/internal/command/terminal"
	"github.com/gatehouse/gatehouse/internal/admin"
	"github.com/gatehouse/gatehouse/internal/gateway"
	"github.com/gatehouse/gatehouse/tokenstore"
)

// A Host is what the commands need of the modules in their own process.
type Host struct {
	// Version is Gatehouse's, if the linker has set it.
	Version string
	// Load starts a config, unless vet refuses its store, and returns its gateway.
	Load func(config []byte, vet func(*gateway.Gateway) error) (*gateway.Gateway, error)
}

// Register adds the commands to Caddy's.
func Register(host Host) {
	caddycmd.RegisterCommand(caddycmd.Command{
		Name:  "gatehouse",
		Usage: "<command>",
		Short: "Runs and manages the Gatehouse authentication gateway",
		Long: `
Gatehouse signs people and programs in to an HTTP API, and lets nobody else through.

'serve' starts a gateway without a config file. The other commands manage a running
one through Caddy's admin API, and take effect at once.`,
		CobraFunc: func(cmd *cobra.Command) {
			group(cmd, serveCommand(host), accountCommands(), tokenCommands(), backupCommand(), restoreCommand(), keyCommands(), unblockCommand(), checkCommand(), explainCommand(), versionCommand(host.Version))
		},
	})
}

// group makes a command that only holds subcommands. It fails for a mistyped subcommand,
// where Cobra would print the help and exit with 0.
func group(cmd *cobra.Command, commands ...*cobra.Command) *cobra.Command {
	cmd.AddCommand(commands...)
	cmd.Args = cobra.ArbitraryArgs
	cmd.FParseErrWhitelist.UnknownFlags = true
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if len(args) == 0 {
			return cmd.Help()
		}
		return fmt.Errorf("there is no command %q; see `%s --help`", args[0], cmd.CommandPath())
	}
	return cmd
}

// takes checks the number of arguments. Its error does not quote them, because an extra
// one may be a password.
func takes(least, most int) cobra.PositionalArgs {
	return func(cmd *cobra.Command, args []string) error {
		if len(args) < least || len(args) > most {
			return fmt.Errorf("wrong number of arguments; usage: %s", cmd.UseLine())
		}
		return nil
	}
}

// A client is one run of a command against the admin API.
type client struct {
	address, config, adapter string
	json                     bool
	out, notes               io.Writer
}

// clientCommand completes a command that talks to a running server.
func clientCommand(cmd *cobra.Command, run func(c *client, args []string) error) *cobra.Command {
	c, flags := new(client), cmd.Flags()
	flags.StringVar(&c.address, "address", "", "Address of the admin API, if not Caddy's default")
	flags.StringVarP(&c.config, "config", "c", "", "Config file to read the admin API's address from")
	flags.StringVarP(&c.adapter, "adapter", "a", "", "Name of the adapter for that file")
	flags.BoolVar(&c.json, "json", false, "Print JSON, for scripts")
	cmd.SetFlagErrorFunc(func(cmd *cobra.Command, err error) error {
		return fmt.Errorf("%w; see `%s --help`", err, cmd.CommandPath())
	})
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		c.out, c.notes = cmd.OutOrStdout(), cmd.ErrOrStderr()
		err := c.findServer()
		if err == nil {
			err = run(c, args)
		}
		if err != nil {
			return errors.New(terminal.SafeLines(err.Error()))
		}
		return nil
	}
	return cmd
}

// findServer sets the admin API's address from the flags, or to Caddy's default. It takes
// a URL too, which Caddy's own commands do not.
func (c *client) findServer() (err error) {
	address := strings.TrimSuffix(strings.TrimPrefix(c.address, "http://"), "/")
	c.address, err = caddycmd.DetermineAdminAPIAddress(address, nil, c.config, c.adapter)
	return err
}

// send returns the body of a successful reply.
func (c *client) send(method, path string, body io.Reader) (io.ReadCloser, error) {
	reply, err := caddycmd.AdminAPIRequest(c.address, method, "/gatehouse/"+path, nil, body)
	if err == nil {
		return reply.Body, nil
	}
	// Caddy's client returns only text, so that is where the cause has to be found.
	text := err.Error()
	var refusal admin.Error
	if _, body, ok := strings.Cut(text, ": {"); ok && json.Unmarshal([]byte("{"+body), &refusal) == nil && refusal.Text != "" {
		return nil, &refusal
	}
	switch {
	case strings.Contains(text, "HTTP 404"), strings.Contains(text, "HTTP 401"):
		return nil, fmt.Errorf("the server at %s is not the admin API of a Caddy with Gatehouse built in", c.address)
	case strings.Contains(text, "permission denied"):
		return nil, fmt.Errorf("you may not use the admin API at %s; run this as the server's user or as root", c.address)
	case strings.Contains(text, ": dial "):
		return nil, fmt.Errorf("no server is running at %s; start one with `caddy run` or `caddy gatehouse serve`, or name its admin API with --address or --config", c.address)
	}
	return nil, err
}

func fetch[Reply any](c *client, method, path string, body io.Reader) (reply Reply, err error) {
	stream, err := c.send(method, path, body)
	if err != nil {
		return reply, err
	}
	defer stream.Close()
	if err := json.NewDecoder(stream).Decode(&reply); err != nil {
		return reply, fmt.Errorf("the server at %s did not answer as Gatehouse does: %w", c.address, err)
	}
	return reply, nil
}

func jsonBody[T any](value T) io.Reader {
	data, _ := json.Marshal(value) // every request is a plain struct
	return bytes.NewReader(data)
}

// setDuration copies a duration flag to the query parameter of its name, if it was given.
// Unlike the admin API, a flag takes days.
func setDuration(query url.Values, cmd *cobra.Command, name string) error {
	flag := cmd.Flags().Lookup(name)
	if !flag.Changed {
		return nil
	}
	duration, err := caddy.ParseDuration(strings.TrimSpace(flag.Value.String()))
	if err != nil || duration <= 0 {
		return fmt.Errorf("--%s %q is not a duration above zero, such as 12h or 90d", name, flag.Value)
	}
	query.Set(name, duration.String())
	return nil
}

// report prints a result as JSON, or else has it described.
func report[T any](c *client, result T, describe func()) error {
	if c.json {
		return terminal.JSON(c.out, result)
	}
	describe()
	return nil
}

func (c *client) say(format string, args ...any) {
	fmt.Fprintln(c.out, terminal.Safe(fmt.Sprintf(format, args...)))
}

func gatehouseVersion(version string) string {
	const module = "github.com/gatehouse/gatehouse"
	if info, ok := debug.ReadBuildInfo(); ok && version == "" {
		for _, m := range append(info.Deps, &info.Main) {
			if m.Path == module && m.Replace == nil {
				return m.Version
			}
		}
	}
	return cmp.Or(version, "(devel)")
}

func versionCommand(version string) *cobra.Command {
	return &cobra.Command{
		Use: "version", Short: "Prints the version of Gatehouse in this binary, and its store format", Args: takes(0, 0),
		Run: func(cmd *cobra.Command, _ []string) {
			caddyVersion, _ := caddy.Version()
			fmt.Fprintf(cmd.OutOrStdout(), "Gatehouse %s, Caddy %s\n", gatehouseVersion(version), caddyVersion)
			fmt.Fprintf(cmd.OutOrStdout(), "Store format %d\n", tokenstore.FormatVersion)
		},
	}
}
