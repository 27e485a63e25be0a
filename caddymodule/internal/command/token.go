package command

import (
	"cmp"
	"encoding/hex"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/spf13/cobra"

	"github.com/gatehouse/gatehouse/caddymodule/internal/command/terminal"
	"github.com/gatehouse/gatehouse/internal/access"
	"github.com/gatehouse/gatehouse/internal/admin"
)

func tokenCommands() *cobra.Command {
	return group(&cobra.Command{Use: "token", Short: "Makes API keys, and lists and revokes tokens"}, createCommand(), listTokensCommand(), revokeCommand())
}

func formatTime(t *time.Time, otherwise string) string {
	if t == nil {
		return otherwise
	}
	return t.Format(time.RFC3339)
}

func createCommand() *cobra.Command {
	var request admin.NewKey
	cmd := &cobra.Command{
		Use: "create --account NAME --name LABEL --lifetime 90d|never", Short: "Makes an API key, and shows it once", Args: takes(0, 0),
		Long: `Makes a token with a name and its own lifetime, for a program that cannot sign in.
It has its account's roles, or only those given with --role; --role "" gives none.

Like any token it ends when its account is disabled, removed or given a new password
or secret. A restore brings keys back only with --tokens.`,
		Example: "  caddy gatehouse token create --account monitoring --name probe --lifetime 90d --role read",
	}
	flags := cmd.Flags()
	flags.StringVar(&request.Account, "account", "", "The account that it acts as")
	flags.StringVar(&request.Name, "name", "", "What it is for")
	flags.StringVar(&request.Lifetime, "lifetime", "", "How long it works, such as 90d, or never")
	flags.StringVar(&request.Audience, "audience", "", "The audience of the sites where it works")
	roles := flags.StringArray("role", nil, "Limit the key to this role; repeat it for more")
	return clientCommand(cmd, func(c *client, _ []string) error {
		for _, name := range []string{"account", "name", "lifetime", "audience"} {
			flag := flags.Lookup(name)
			leftOutOptional := name == "audience" && !flag.Changed
			if strings.TrimSpace(flag.Value.String()) == "" && !leftOutOptional {
				return fmt.Errorf("--%s needs a value; usage: %s", name, cmd.UseLine())
			}
		}
		request.Lifetime = strings.ToLower(strings.TrimSpace(request.Lifetime))
		if request.Lifetime != "never" {
			lifetime, err := caddy.ParseDuration(request.Lifetime)
			if err != nil || lifetime < time.Second {
				return fmt.Errorf("--lifetime %q is not valid; give never, or a duration of 1s or more such as 90d", request.Lifetime)
			}
			request.Lifetime = lifetime.String()
		}
		if flags.Changed("role") {
			request.Roles = new(slices.DeleteFunc(*roles, func(role string) bool { return role == "" }))
		}
		key, err := fetch[admin.Key](c, http.MethodPost, "tokens", jsonBody(request))
		if err != nil {
			return err
		}
		return report(c, key, func() {
			terminal.Table(c.out, [][]string{
				{"id", key.ID}, {"name", key.Name}, {"account", key.Account}, {"roles", cmp.Or(strings.Join(key.Roles, ","), "(none)")},
				{"expires", formatTime(key.Expires, "never")}, {"token", key.Token},
			})
			c.say("Keep the token now: it is not shown again. A new password or secret for the account revokes it.")
		})
	})
}

// listEndedKeys says which API keys a change has revoked.
func (c *client) listEndedKeys(keys []admin.Token) {
	for _, key := range keys {
		if key.Expires.After(time.Now()) {
			c.say("The API key %q of %s stops working at %s. Make a new one with `token create`.", key.Name, key.Account, formatTime(key.Expires, ""))
		} else {
			c.say("The API key %q of %s no longer works. Make a new one with `token create`.", key.Name, key.Account)
		}
	}
}

func listTokensCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "list", Short: "Lists the tokens that work, by their IDs", Args: takes(0, 0),
		Long: `Lists the tokens that work, oldest first. NAME and LAST USED are those of an API key.
ROLES is shown for a token that has only some of its account's roles.`,
		Example: `  caddy gatehouse token list --account ann
  caddy gatehouse token list --keys --expiring 7d`,
	}
	flags := cmd.Flags()
	account := flags.String("account", "", "List only this account's tokens")
	keys := flags.Bool("keys", false, "List only API keys")
	flags.String("expiring", "", "List only the tokens that expire within this time, such as 7d")
	limit := flags.Uint("limit", 0, "Stop after this many (default: all)")
	return clientCommand(cmd, func(c *client, _ []string) error {
		query := url.Values{"limit": {"10000"}}
		if flags.Changed("account") {
			query.Set("account", *account)
		}
		if *keys {
			query.Set("keys", "true")
		}
		if err := setDuration(query, cmd, "expiring"); err != nil {
			return err
		}
		tokens, err := c.fetchTokens(query, int(*limit))
		if err != nil {
			return err
		}
		slices.SortFunc(tokens, func(a, b admin.Token) int { return a.Issued.Compare(b.Issued) })
		return report(c, tokens, func() {
			rows := [][]string{{"ID", "ACCOUNT", "METHOD", "CLIENT", "ISSUED", "EXPIRES", "NAME", "LAST USED", "ROLES", "AUDIENCE"}}
			for _, t := range tokens {
				rows = append(rows, []string{
					t.ID, t.Account, t.Method, t.Address, t.Issued.Format(time.RFC3339), formatTime(t.Expires, "never"),
					t.Name, formatTime(t.LastUsed, ""), narrowedRoles(t), t.Audience,
				})
			}
			terminal.Table(c.out, rows)
		})
	})
}

// narrowedRoles is empty for a token that has all of its account's roles.
func narrowedRoles(t admin.Token) string {
	switch {
	case t.Roles == nil:
		return ""
	case len(*t.Roles) == 0:
		return "(none)"
	default:
		return strings.Join(*t.Roles, ",")
	}
}

func (c *client) fetchTokens(query url.Values, limit int) ([]admin.Token, error) {
	progress := terminal.Start("Listing")
	defer progress.Stop()
	for tokens := []admin.Token{}; ; {
		page, err := fetch[admin.TokenPage](c, http.MethodGet, "tokens?"+query.Encode(), nil)
		if err != nil {
			return nil, err
		}
		tokens = append(tokens, page.Tokens...)
		if limit > 0 && len(tokens) >= limit {
			return tokens[:limit], nil
		}
		if page.Next == "" {
			return tokens, nil
		}
		query.Set("cursor", page.Next)
	}
}

func revokeCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "revoke ID | --account NAME | --all", Short: "Revokes tokens, and ends their open streams", Args: takes(0, 1),
		Long: "Revokes one token, an account's, or all. In place of the ID you may give a leaked\ntoken itself: only its ID is sent.",
		Example: `  caddy gatehouse token revoke 9f86d081884c7d659a2feaa0
  caddy gatehouse token revoke --account ann`,
	}
	account := cmd.Flags().String("account", "", "Revoke every token of this account")
	all := cmd.Flags().Bool("all", false, "Revoke every token")
	return clientCommand(cmd, func(c *client, args []string) error {
		var paths []string
		if len(args) == 1 {
			id, err := tokenID(args[0])
			if err != nil {
				return err
			}
			paths = append(paths, "tokens/"+id)
		}
		if cmd.Flags().Changed("account") {
			paths = append(paths, accountPath(*account)+"/tokens")
		}
		if *all {
			paths = append(paths, "tokens?all=true")
		}
		if len(paths) != 1 {
			return errors.New("give exactly one of a token's ID, --account NAME and --all")
		}
		revoked, err := fetch[admin.Revoked](c, http.MethodDelete, paths[0], nil)
		if err != nil {
			return err
		}
		return report(c, revoked, func() {
			switch {
			case revoked.All:
				c.say("Revoked every token, API keys too.")
			case revoked.ID == "":
				c.say("Revoked every token of %s.", revoked.Account)
			default:
				c.say("Revoked the token %s of %s.", revoked.ID, revoked.Account)
			}
			c.listEndedKeys(revoked.EndedKeys)
		})
	})
}

// tokenID returns the ID that text is, or the ID of the token that it is. A token must not
// go into the URL, which Caddy logs.
func tokenID(text string) (string, error) {
	text = strings.TrimSpace(text)
	id, err := admin.ParseTokenID(text)
	if err == nil {
		return id.String(), nil
	}
	// A backend's token can have any form, but text of about an ID's length is a mistyped ID.
	longerThanAnID := len(text) > hex.EncodedLen(len(id))+2
	if id, isToken := access.IDOf(text); isToken && longerThanAnID {
		return id.String(), nil
	}
	return "", err
}
