package command

import (
	"errors"
	"net/http"
	"net/url"
	"strings"

	"github.com/spf13/cobra"

	"github.com/gatehouse/gatehouse/internal/admin"
)

func unblockCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "unblock ADDRESS", Short: "Forgets an address's failed sign-ins", Args: takes(1, 1),
		Long: `Lifts the lock-out of an address, and those of single accounts at that address, on every
gateway of the store. An IPv6 address stands for its /64.`,
		Example: "  caddy gatehouse unblock 192.0.2.7",
	}
	return clientCommand(cmd, func(c *client, args []string) error {
		result, err := fetch[admin.Unblocked](c, http.MethodPost, "unblock", jsonBody(admin.Unblocked{Address: args[0]}))
		if err != nil {
			return err
		}
		return report(c, result, func() { c.say("Unblocked %s.", result.Address) })
	})
}

func unpinCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "unpin NAME | --provider NAME", Short: "Frees an account for another person, and revokes its tokens", Args: takes(0, 1),
		Long: `An account is pinned to whoever first signs in to it by a provider or a domain. This
frees it for the next person who does, and revokes the previous holder's tokens.`,
		Example: `  caddy gatehouse account unpin ann
  caddy gatehouse account unpin --provider okta`,
	}
	provider := cmd.Flags().String("provider", "", "Free every account that is pinned by this sso or domain block")
	return clientCommand(cmd, func(c *client, args []string) error {
		path := "pins?" + url.Values{"provider": {*provider}}.Encode()
		byName, byProvider := len(args) == 1, cmd.Flags().Changed("provider")
		if byName == byProvider {
			return errors.New("give either an account's name or --provider NAME")
		}
		if byName {
			path = accountPath(args[0]) + "/pins"
		}
		result, err := fetch[admin.Unpinned](c, http.MethodDelete, path, nil)
		if err != nil {
			return err
		}
		return report(c, result, func() {
			if len(result.Accounts) == 0 {
				c.say("There was no pin, so nothing was changed.")
				return
			}
			c.say("Unpinned %s. Their tokens are revoked.", strings.Join(result.Accounts, ", "))
			c.listEndedKeys(result.EndedKeys)
		})
	})
}
