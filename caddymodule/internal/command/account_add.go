package command

import (
	"errors"
	"net/http"

	"github.com/spf13/cobra"

	"github.com/gatehouse/gatehouse/caddymodule/internal/command/terminal"
	"github.com/gatehouse/gatehouse/internal/admin"
	"github.com/gatehouse/gatehouse/tokenstore"
)

func addCommand() *cobra.Command {
	var (
		request                                 admin.NewAccount
		application, fromStdin, secretFromStdin bool
	)
	cmd := &cobra.Command{
		Use: "add NAME", Short: "Adds an account to the store", Args: takes(1, 1),
		Long: `Adds a technician, or an application with a generated secret that is shown once.

A technician with an email or a login needs no password, and can then sign in
only by SSO or through the domain. An application with --no-secret can use only API
keys, a relay or a workload's token.`,
		Example: `  caddy gatehouse account add ann --email ann@example.com --role helpdesk
  caddy gatehouse account add bob --login 'CORP\bob'
  caddy gatehouse account add cy --password-stdin < password.txt
  caddy gatehouse account add reporting --application --role read --allow 192.0.2.0/24
  caddy gatehouse account add deploy --application --no-secret`,
	}
	flags := cmd.Flags()
	flags.BoolVar(&application, "application", false, "Add an application and not a technician")
	flags.StringVar(&request.Email, "email", "", "The email address that SSO matches")
	flags.StringVar(&request.Login, "login", "", `The DOMAIN\user that LDAP and Windows authentication match`)
	flags.StringArrayVar(&request.Roles, "role", nil, "A role; repeat it for more")
	flags.BoolVar(&fromStdin, "password-stdin", false, passwordStdinUsage)
	flags.StringSliceVar(&request.Allow, "allow", nil, allowUsage)
	flags.BoolVar(&request.NoSecret, "no-secret", false, "Give the application no secret")
	flags.BoolVar(&secretFromStdin, "secret-stdin", false, "Read the application's existing secret from standard input")
	cmd.MarkFlagsMutuallyExclusive("no-secret", "secret-stdin", "password-stdin")
	return clientCommand(cmd, func(c *client, args []string) error {
		request.Name = args[0]
		if flags.Changed("allow") && len(request.Allow) == 0 {
			return errors.New("--allow is empty; give an address or a range, or leave it out to allow all")
		}
		if err := checkAllow(request.Allow); err != nil {
			return err
		}
		if application {
			request.Type = tokenstore.Application
		} else if request.NoSecret || secretFromStdin {
			return errors.New("--no-secret and --secret-stdin are for an application; add --application")
		}
		if secretFromStdin {
			secret, err := readPassword(true, "Secret: ")
			if err != nil {
				return err
			}
			request.Secret = &secret
		}
		// If the name is taken, the server says so before anybody has typed a password twice.
		_, err := fetch[admin.Account](c, http.MethodGet, accountPath(args[0]), nil)
		nameTaken := err == nil
		if !nameTaken {
			request.Password, err = newAccountPassword(request, fromStdin)
			if err != nil {
				return err
			}
		}
		return c.onAccount(http.MethodPost, "accounts", jsonBody(request), "Added %s.")
	})
}

// newAccountPassword reads the password of a new account, or returns nil if it gets none.
// A technician with an email or a login can sign in without one.
func newAccountPassword(request admin.NewAccount, fromStdin bool) (*string, error) {
	optional := !fromStdin && (request.Email != "" || request.Login != "")
	switch {
	case request.Type == tokenstore.Application && !fromStdin:
		return nil, nil
	case optional && !terminal.Interactive():
		return nil, nil
	}
	prompt := "Password: "
	if optional {
		prompt = "Password (empty for none): "
	}
	password, err := readPassword(fromStdin, prompt)
	if err != nil || (optional && password == "") {
		return nil, err
	}
	return &password, nil
}
