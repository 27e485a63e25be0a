package command

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"strings"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig"
	"github.com/spf13/cobra"

	"github.com/gatehouse/gatehouse/caddymodule/internal/command/quickstart"
	"github.com/gatehouse/gatehouse/internal/accounts"
	"github.com/gatehouse/gatehouse/internal/audit"
	"github.com/gatehouse/gatehouse/internal/gateway"
	"github.com/gatehouse/gatehouse/tokenstore"
	"github.com/gatehouse/gatehouse/verifiers/password"
)

func serveCommand(host Host) *cobra.Command {
	var options quickstart.Options
	cmd := &cobra.Command{
		Use: "serve", Short: "Runs a gateway without a config file", Args: takes(0, 0),
		Long: `Runs a gateway in front of one backend. On an empty store it makes a technician
with a random password, and prints that once.

A host name in --from gets automatic HTTPS. Loopback with a port, or an http://
URL, is served as plain HTTP.

With --relay the backend has a sign-in of its own at /api/token, as an Alloy server
does. It checks the credentials, whoever it accepts gets an account, and no
technician is made.`,
		Example: `  caddy gatehouse serve
  caddy gatehouse serve --from api.example.com --to localhost:9000
  caddy gatehouse serve --from api.example.com --to https://alloy.example.com --relay`,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if err := serve(host, cmd.OutOrStdout(), options); err != nil {
				return err
			}
			select {} // until a signal, or `caddy stop`
		},
	}
	flags := cmd.Flags()
	flags.StringVar(&options.From, "from", "http://localhost:8080", "The address to serve")
	flags.StringVar(&options.To, "to", "", "The backend (default: a built-in one that shows the identity it gets)")
	flags.BoolVar(&options.Relay, "relay", false, "Have the backend check credentials and issue the tokens")
	flags.StringVar(&options.Data, "data", "", "The folder for the store and certificates (default: Caddy's data directory)")
	flags.StringVar(&options.Admin, "admin", caddy.DefaultAdminListen, "The address of the admin API, or off")
	return cmd
}

func serve(host Host, out io.Writer, options quickstart.Options) error {
	// Only `serve` tunes the garbage collector, because only there is the process ours alone.
	if os.Getenv("GOGC") == "" {
		quickstart.TuneCollector()
	}
	caddy.TrapSignals()
	plan, err := quickstart.NewPlan(options)
	if err != nil {
		return err
	}
	if err := checkFree("--admin", options.Admin); err != nil {
		return err
	}
	if err := checkFree("--from", plan.Listen); err != nil {
		return err
	}
	config, _, err := caddyconfig.GetAdapter("caddyfile").Adapt([]byte(plan.Caddyfile), nil)
	if err != nil {
		cause, _, _ := strings.Cut(err.Error(), ", at Caddyfile:")
		return errors.New("--from, --to or --admin is not an address that Caddy takes: " + cause)
	}
	g, err := host.Load(config, refuseCaddyfileStore)
	if err != nil {
		return err
	}
	var secret string
	if !options.Relay {
		secret, err = addFirstTechnician(g)
		if err != nil {
			return err
		}
	}
	plan.Welcome(out, secret)
	return nil
}

// checkFree fails if something listens at address. Caddy itself would report nothing: it
// shares a TCP port with another Caddy, and takes a Unix socket away from it.
func checkFree(flag, address string) error {
	if address == "off" {
		return nil
	}
	parsed, err := caddy.ParseNetworkAddress(address)
	lacksPort := !parsed.IsUnixNetwork() && !strings.Contains(address, ":")
	if err != nil || lacksPort {
		return fmt.Errorf("%s %q is not an address such as localhost:2019 or unix//run/admin.sock", flag, address)
	}
	if conn, err := net.DialTimeout(parsed.Network, parsed.JoinHostPort(0), time.Second); err == nil {
		conn.Close()
		return fmt.Errorf("another process is listening at %s; stop it, or give this one another %s and its own --data", address, flag)
	}
	return nil
}

// refuseCaddyfileStore keeps `serve` off a store that a Caddyfile's accounts use. Its config
// has none of them, so it would revoke their tokens and drop their pins.
func refuseCaddyfileStore(g *gateway.Gateway) error {
	epochs, pins, err := g.Registry.DeclaredState(context.Background())
	if err != nil {
		return err
	}
	tokens, err := g.Store.CountTokens(context.Background(), epochs, g.Now())
	if err == nil && tokens+pins > 0 {
		err = errors.New("the store holds pins or tokens of a Caddyfile's accounts, which starting without that Caddyfile would lose; use `caddy run`, or give `serve` a store of its own with --data")
	}
	return err
}

// addFirstTechnician returns the new password, or none if there are accounts.
func addFirstTechnician(g *gateway.Gateway) (string, error) {
	ctx := context.Background()
	if all, err := g.Registry.List(ctx); err != nil || len(all) > 0 {
		return "", err
	}
	secret := rand.Text()
	_, err := g.Registry.Add(ctx, accounts.Account{
		Name: quickstart.FirstTechnician, Type: tokenstore.Technician, Credentials: []tokenstore.Credential{{Hash: password.Argon2id(secret)}},
	})
	if err != nil {
		return "", err
	}
	g.Audit.Write(audit.Record{Event: audit.Change, Action: "add", Account: quickstart.FirstTechnician, Method: "serve"})
	return secret, g.SignIn.SurveyAccounts(ctx)
}
