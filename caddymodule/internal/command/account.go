package command

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"os"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/spf13/cobra"

	"github.com/gatehouse/gatehouse/caddymodule/internal/command/terminal"
	"github.com/gatehouse/gatehouse/internal/accounts"
	"github.com/gatehouse/gatehouse/internal/admin"
	"github.com/gatehouse/gatehouse/tokenstore"
)

func accountCommands() *cobra.Command {
	return group(&cobra.Command{Use: "account", Short: "Manages technicians and applications"},
		addCommand(), listAccountsCommand(), setCommand(), passwdCommand(), rotateCommand(), unpinCommand(), importCommand(),
		simpleAccountCommand("show", "Shows an account, with its pins and any lock-out", http.MethodGet, "", nil, ""),
		disableCommand(),
		simpleAccountCommand("enable", "Lets a disabled account sign in again", http.MethodPatch, "", new(false), "Enabled %s."),
		simpleAccountCommand("unlock", "Forgets an account's failed sign-ins", http.MethodPost, "/unlock", nil, "Unlocked %s."),
		simpleAccountCommand("remove", "Deletes an account and revokes its tokens", http.MethodDelete, "", nil, "Removed %s. Its tokens are revoked."),
	)
}

// accountPath escapes dots too, or a name made of them would change the route.
func accountPath(name string) string {
	return "accounts/" + strings.ReplaceAll(url.PathEscape(cmp.Or(name, " ")), ".", "%2E")
}

// onAccount makes a call that returns an account, and says what was done to it.
func (c *client) onAccount(method, path string, body io.Reader, done string) error {
	a, err := fetch[admin.Account](c, method, path, body)
	if err != nil {
		return err
	}
	return report(c, a, func() {
		if done == "" {
			terminal.Table(c.out, accountRows(a))
			return
		}
		c.say(done, a.Name)
		if a.ClientSecret != "" {
			terminal.Table(c.out, [][]string{{"client_id", a.ClientID}, {"client_secret", a.ClientSecret}})
			c.say("Keep the secret now: it is not shown again.")
		}
		c.listEndedKeys(a.EndedKeys)
	})
}

// accountRows returns the table that `account show` prints.
func accountRows(a admin.Account) [][]string {
	rows := [][]string{
		{"name", a.Name},
		{"type", string(a.Type)},
		{"email", a.Email},
		{"login", a.Login},
		{"roles", strings.Join(a.Roles, ",")},
		{"allow", joinNetworks(a.Allow, " ")},
		{"status", status(a)},
		{"source", a.Source},
		{"last used", formatTime(a.LastUsed, "")},
	}
	if len(a.GroupRoles) > 0 {
		rows = append(rows, []string{"group roles", strings.Join(a.GroupRoles, ",")})
	}
	for _, pin := range a.Pins {
		text := fmt.Sprintf("%s: %s %s", pin.Provider, pin.Claim, pin.Subject)
		if pin.Audience != "" {
			text += ", for " + pin.Audience
		}
		rows = append(rows, []string{"pin", text})
	}
	for _, lockOut := range a.LockOuts {
		where := cmp.Or(lockOut.Address, "every address that it has not signed in from")
		text := fmt.Sprintf("at %s, until %s; `account unlock` lifts it", where, formatTime(&lockOut.Until, ""))
		rows = append(rows, []string{"locked out", text})
	}
	return rows
}

func joinNetworks(networks accounts.Networks, separator string) string {
	texts := make([]string, len(networks))
	for i, network := range networks {
		texts[i] = network.String()
	}
	return strings.Join(texts, separator)
}

func status(a admin.Account) string {
	if a.Disabled {
		return "disabled"
	}
	return "enabled"
}

func simpleAccountCommand(name, short, method, suffix string, disabled *bool, done string) *cobra.Command {
	cmd := &cobra.Command{Use: name + " NAME", Short: short, Example: "  caddy gatehouse account " + name + " ann", Args: takes(1, 1)}
	return clientCommand(cmd, func(c *client, args []string) error {
		var body io.Reader
		if disabled != nil {
			body = jsonBody(accounts.Patch{Disabled: disabled})
		}
		return c.onAccount(method, accountPath(args[0])+suffix, body, done)
	})
}

// cachedTokenNote is for applications. Gatehouse cannot see where one gets its provider's tokens.
const cachedTokenNote = "Access tokens that a provider issued until now stay refused after `enable`. An Azure managed identity " +
	"keeps getting its cached one, so it can stay locked out for up to 24 hours."

func disableCommand() *cobra.Command {
	const short = "Refuses an account, and revokes its tokens permanently"
	cmd := &cobra.Command{
		Use: "disable NAME", Short: short, Long: short + ".\n\n" + cachedTokenNote,
		Example: "  caddy gatehouse account disable ann", Args: takes(1, 1),
	}
	return clientCommand(cmd, func(c *client, args []string) error {
		a, err := fetch[admin.Account](c, http.MethodPatch, accountPath(args[0]), jsonBody(accounts.Patch{Disabled: new(true)}))
		if err != nil {
			return err
		}
		return report(c, a, func() {
			c.say("Disabled %s. Its tokens are revoked.", a.Name)
			c.listEndedKeys(a.EndedKeys)
			if a.Type == tokenstore.Application {
				c.say(cachedTokenNote)
			}
		})
	})
}

func listAccountsCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "list", Short: "Lists the accounts, and when each was last used", Args: takes(0, 0),
		Long: `Lists the accounts of the store and of the Caddyfile.

--role finds an account's own roles, and those that its directory groups gave it when
they were last read. It cannot find the roles that a provider or a Kerberos ticket gives
at each sign-in.`,
		Example: `  caddy gatehouse account list --json
  caddy gatehouse account list --role admin
  caddy gatehouse account list --unused 90d`,
	}
	cmd.Flags().String("unused", "", "List only the accounts that have not been used for this long, such as 90d")
	roles := cmd.Flags().StringArray("role", nil, "List only the accounts with this role; repeat it for any of several")
	return clientCommand(cmd, func(c *client, _ []string) error {
		query := url.Values{"role": *roles}
		if err := setDuration(query, cmd, "unused"); err != nil {
			return err
		}
		list, err := fetch[[]admin.Account](c, http.MethodGet, "accounts?"+query.Encode(), nil)
		if err != nil {
			return err
		}
		return report(c, list, func() {
			rows := [][]string{{"NAME", "TYPE", "EMAIL", "LOGIN", "ROLES", "STATUS", "SOURCE", "LAST USED", "ALLOW", "GROUP ROLES"}}
			for _, a := range list {
				rows = append(rows, []string{
					a.Name, string(a.Type), a.Email, a.Login, strings.Join(a.Roles, ","), status(a), a.Source,
					formatTime(a.LastUsed, ""), joinNetworks(a.Allow, ","), strings.Join(a.GroupRoles, ","),
				})
			}
			terminal.Table(c.out, rows)
		})
	})
}

const passwordStdinUsage = "Read the password from standard input instead of asking"

func readPassword(fromStdin bool, prompt string) (string, error) {
	switch {
	case terminal.Interactive():
		return terminal.AskPassword(prompt)
	case fromStdin:
		return terminal.ReadPassword(os.Stdin)
	}
	return "", errors.New("there is no terminal to ask for the password at; pipe it in with --password-stdin")
}

const allowUsage = "An address or CIDR range that the account works from; repeat it for more"

func checkAllow(networks []string) error {
	if _, err := accounts.ParseNetworks(networks); err != nil {
		return fmt.Errorf("--allow: %w", err)
	}
	return nil
}

func setCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "set NAME", Short: "Changes an account's email, login, roles or addresses", Args: takes(1, 1),
		Long: `Changes the fields that are given. An empty value clears one. The roles or
addresses that are given replace all that the account had. A new login revokes its
tokens. A new email or login removes the pins that went with the old one.`,
		Example: `  caddy gatehouse account set ann --role helpdesk --role admin
  caddy gatehouse account set ann --email "" --role ""`,
	}
	flags := cmd.Flags()
	email := flags.String("email", "", "The new email address")
	login := flags.String("login", "", `The new DOMAIN\user`)
	roles := flags.StringArray("role", nil, "One of the new roles; repeat it for more")
	allow := flags.StringSlice("allow", nil, allowUsage)
	return clientCommand(cmd, func(c *client, args []string) error {
		var patch accounts.Patch
		if flags.Changed("email") {
			patch.Email = email
		}
		if flags.Changed("login") {
			patch.Login = login
		}
		if flags.Changed("role") {
			patch.Roles = new(slices.DeleteFunc(*roles, func(role string) bool { return role == "" }))
		}
		if flags.Changed("allow") {
			patch.Allow = new(append([]string{}, *allow...))
		}
		if err := checkAllow(*allow); err != nil {
			return err
		}
		if patch == (accounts.Patch{}) {
			return errors.New("nothing to change; give --email, --login, --role or --allow")
		}
		return c.onAccount(http.MethodPatch, accountPath(args[0]), jsonBody(patch), "Changed %s.")
	})
}

func passwdCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "passwd NAME", Short: "Gives a technician a new password, and revokes their tokens", Args: takes(1, 1),
		Example: "  caddy gatehouse account passwd ann",
	}
	fromStdin := cmd.Flags().Bool("password-stdin", false, passwordStdinUsage)
	return clientCommand(cmd, func(c *client, args []string) error {
		// Nobody should type a password twice to learn that the name is wrong.
		if _, err := fetch[admin.Account](c, http.MethodGet, accountPath(args[0]), nil); err != nil {
			return err
		}
		password, err := readPassword(*fromStdin, "New password: ")
		if err != nil {
			return err
		}
		return c.onAccount(http.MethodPost, accountPath(args[0])+"/password", jsonBody(admin.NewPassword{Password: password}), "Set the password of %s. Their tokens are revoked.")
	})
}

func rotateCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "rotate NAME", Short: "Gives an application a new secret", Args: takes(1, 1),
		Long:    "Gives an application a new secret. The old one, and the tokens that it obtained,\nstop working when the grace period ends.",
		Example: "  caddy gatehouse account rotate reporting --grace 24h",
	}
	grace := cmd.Flags().String("grace", "0s", "How long the old secret goes on working")
	return clientCommand(cmd, func(c *client, args []string) error {
		duration, err := caddy.ParseDuration(*grace)
		if err != nil {
			return fmt.Errorf("the grace %q is not a duration such as 30m or 2d", *grace)
		}
		return c.onAccount(http.MethodPost, accountPath(args[0])+"/rotate", jsonBody(admin.Rotation{Grace: duration.String()}), "Rotated the secret of %s.")
	})
}
