package command

import (
	"errors"
	"net/http"
	"slices"

	"github.com/spf13/cobra"

	"github.com/gatehouse/gatehouse/caddymodule/internal/command/terminal"
	"github.com/gatehouse/gatehouse/internal/admin"
	"github.com/gatehouse/gatehouse/internal/explain"
)

func explainCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "explain METHOD URL", Short: "Shows what the running server would do with a request, and why", Args: takes(2, 2),
		Long: `Follows a request through the running server's routes, and prints its route, its guard,
the rules that apply and the result. Nothing is sent to a backend, and no limit is used up.

Name a caller to see why they get the answer that they do. Without one, it shows the
answer to an anonymous request, and lists the accounts that would pass. With only one
guarded site, a path will do for the URL.

It exits with 0 whether or not the request would pass.`,
		Example: `  caddy gatehouse explain GET https://api.example.com/api/admin/users
  caddy gatehouse explain DELETE /api/items/7 --account bob
  caddy gatehouse explain POST /api/items --role editor --from 192.0.2.7 --header 'X-Tenant: blue'`,
	}
	var inquiry admin.Inquiry
	flags := cmd.Flags()
	flags.StringVar(&inquiry.Account, "account", "", "The caller is this account")
	flags.StringVar(&inquiry.Token, "token", "", "The caller has the token or API key with this ID")
	flags.StringSliceVar(&inquiry.Roles, "role", nil, `The caller has just this role; may be repeated, and "" means none`)
	flags.StringArrayVarP(&inquiry.Headers, "header", "H", nil, "A request header, as 'Name: value'; may be repeated")
	flags.StringVar(&inquiry.From, "from", "", "The client's IP address")
	return clientCommand(cmd, func(c *client, args []string) error {
		inquiry.Method, inquiry.URL = args[0], args[1]
		if flags.Changed("role") {
			inquiry.Roles = append([]string{}, slices.DeleteFunc(inquiry.Roles, func(role string) bool { return role == "" })...)
		}
		// An unset shell variable must not turn the question into another.
		if flags.Changed("account") && inquiry.Account == "" {
			return errors.New("--account is empty")
		}
		if flags.Changed("token") && inquiry.Token == "" {
			return errors.New("--token is empty")
		}
		result, err := fetch[explain.Result](c, http.MethodPost, "explain", jsonBody(inquiry))
		if err != nil {
			return err
		}
		return report(c, result, func() { terminal.Table(c.out, result.Lines()) })
	})
}
