package command

import (
	"errors"
	"fmt"
	"net/http"
	"slices"

	"github.com/spf13/cobra"

	"github.com/gatehouse/gatehouse/caddymodule/internal/command/terminal"
	"github.com/gatehouse/gatehouse/internal/admin"
	"github.com/gatehouse/gatehouse/verifiers"
)

func checkCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "check", Short: "Tests the store and each provider, domain and backend, and shows the config's warnings", Args: takes(0, 0),
		Long: `Has the running server test everything it depends on. It also warns of each API key that
is in use and expires within a week. It exits with 1 on a fault, but not on a warning.`,
		Example: "  caddy gatehouse check",
	}
	return clientCommand(cmd, func(c *client, _ []string) error {
		progress := terminal.Start("Checking")
		findings, err := fetch[[]verifiers.Finding](c, http.MethodGet, "check", nil)
		progress.Stop()
		if err != nil {
			return err
		}
		err = report(c, findings, func() {
			var rows [][]string
			for _, f := range findings {
				if f.Remedy != "" {
					f.Detail += "; " + f.Remedy
				}
				rows = append(rows, []string{string(f.Status), f.Subject, f.Detail})
			}
			terminal.Table(c.out, rows)
		})
		if slices.ContainsFunc(findings, func(f verifiers.Finding) bool { return f.Status == verifiers.Fault }) {
			return errors.New("the check found a fault")
		}
		return err
	})
}

func keyCommands() *cobra.Command {
	rotate := &cobra.Command{
		Use: "rotate", Short: "Replaces the key that signs assertions", Args: takes(0, 0),
		Long: `Starts to sign with the next key, which backends have been able to fetch since the
last rotation. The old one stays published until its last assertion has expired.

With --leaked, all earlier keys are withdrawn at once. A backend may then refuse
assertions until it fetches the keys again, and takes the old ones until it does.`,
		Example: "  caddy gatehouse key rotate",
	}
	leaked := rotate.Flags().Bool("leaked", false, "Withdraw all earlier keys at once")
	return group(&cobra.Command{Use: "key", Short: "Manages the key that signs assertions"}, clientCommand(rotate, func(c *client, _ []string) error {
		key, err := fetch[admin.RotatedKey](c, http.MethodPost, fmt.Sprint("keys/rotate?leaked=", *leaked), nil)
		if err != nil {
			return err
		}
		return report(c, key, func() {
			c.say("Assertions are now signed with the key %s.", key.KeyID)
			if *leaked {
				c.say("All earlier keys are withdrawn. Have each backend fetch the keys again now.")
			}
		})
	}))
}
