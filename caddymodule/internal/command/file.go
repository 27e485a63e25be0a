package command

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/http"
	"os"
	"path/filepath"
	"strings"

	"github.com/dustin/go-humanize/english"
	"github.com/spf13/cobra"

	"github.com/gatehouse/gatehouse/caddymodule/internal/command/terminal"
	"github.com/gatehouse/gatehouse/internal/admin"
	"github.com/gatehouse/gatehouse/internal/admin/backup"
)

// upload posts a file, or standard input for "-".
func upload[Reply any](c *client, what, file, path string) (reply Reply, err error) {
	in := os.Stdin
	if file != "-" {
		in, err = os.Open(file)
		if err != nil {
			return reply, err
		}
		defer in.Close()
		if info, err := in.Stat(); err == nil && info.IsDir() {
			return reply, fmt.Errorf("%s is a folder; name a file", file)
		}
	}
	progress := terminal.Start(what)
	defer progress.Stop()
	return fetch[Reply](c, http.MethodPost, path, io.TeeReader(in, progress))
}

func importCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "import FILE", Short: "Adds and updates technicians from a CSV file", Args: takes(1, 1),
		Long: `Reads CSV as Excel or PowerShell saves it, and applies all rows or none.

The columns are name, email, login, roles, allow, password_hash and disabled, in
any order. Only name is needed: a field without a column is left alone.`,
		Example: "  caddy gatehouse account import helpdesk.csv --dry-run",
	}
	dryRun := cmd.Flags().Bool("dry-run", false, "Check the file and say what would change")
	return clientCommand(cmd, func(c *client, args []string) error {
		result, err := upload[admin.Imported](c, "Importing", args[0], fmt.Sprint("import?dry_run=", *dryRun))
		if refusal, ok := errors.AsType[*admin.Error](err); ok && len(refusal.Faults) > 0 {
			return errors.Join(report(c, refusal, func() { c.listFaults(refusal) }), err)
		}
		if err != nil {
			return err
		}
		return report(c, result, func() {
			if len(result.IgnoredColumns) > 0 {
				fmt.Fprintln(c.notes, "These columns were not read:", terminal.Safe(strings.Join(result.IgnoredColumns, ", ")))
			}
			if result.Windows1252 {
				fmt.Fprintln(c.notes, "The file was read as Windows-1252 (Western European). For other languages, save it as CSV UTF-8.")
			}
			c.say("%d added, %d changed, %d unchanged.", result.Added, result.Changed, result.Unchanged)
			c.listEndedKeys(result.EndedKeys)
			if result.DryRun {
				c.say("This was a dry run: nothing was stored.")
			}
		})
	})
}

func (c *client) listFaults(refusal *admin.Error) {
	for _, fault := range refusal.Faults {
		place := fmt.Sprint("row ", fault.Row)
		if fault.Column != "" {
			place += ", column " + fault.Column
		}
		fmt.Fprintln(c.notes, terminal.Safe(place+": "+fault.Text))
	}
}

func backupCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "backup FILE", Short: "Saves the stored accounts and the tokens to a file", Args: takes(1, 1),
		Long: `Saves a running server's stored accounts and valid tokens, as hashes, to a file that
any kind of store can restore. It replaces an earlier backup only once the new one
is complete, and never any other file. FILE may be - for standard output.`,
		Example: "  caddy gatehouse backup /var/backups/gatehouse.jsonl",
	}
	return clientCommand(cmd, func(c *client, args []string) error {
		if args[0] == "-" {
			_, err := c.download(c.out)
			return err
		}
		contents, err := c.backupTo(args[0])
		if err != nil {
			return err
		}
		return report(c, contents, func() {
			c.say("Saved %s and %s to %s.", english.Plural(contents.Accounts, "account", ""), english.Plural(contents.Tokens, "token", ""), args[0])
		})
	})
}

func (c *client) download(out io.Writer) (backup.Contents, error) {
	progress := terminal.Start("Saving")
	defer progress.Stop()
	stream, err := c.send(http.MethodGet, "backup", nil)
	if err != nil {
		return backup.Contents{}, err
	}
	defer stream.Close()
	return backup.Verify(io.TeeReader(stream, io.MultiWriter(out, progress)))
}

func (c *client) backupTo(path string) (contents backup.Contents, err error) {
	if err := checkReplaceable(path); err != nil {
		return contents, err
	}
	draft, err := os.CreateTemp(filepath.Dir(path), ".gatehouse-backup-*") // mode 0600
	if err != nil {
		return contents, fmt.Errorf("cannot write beside %s: %w", path, errors.Unwrap(err))
	}
	defer os.Remove(draft.Name())
	contents, err = c.download(draft)
	if err := errors.Join(err, draft.Sync(), draft.Close()); err != nil {
		return contents, err
	}
	return contents, os.Rename(draft.Name(), path)
}

// checkReplaceable returns nil if there is no file at path, or an empty one, or a backup.
func checkReplaceable(path string) error {
	info, err := os.Stat(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	if info.Mode().IsRegular() {
		file, err := os.Open(path)
		if err != nil {
			return err
		}
		defer file.Close()
		if start, err := io.ReadAll(io.LimitReader(file, 64)); err != nil || len(start) == 0 || backup.Recognize(start) {
			return err
		}
	}
	return fmt.Errorf("%s exists and is not a backup; name another file", path)
}

func restoreCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "restore FILE", Short: "Replaces the stored accounts with those of a backup", Args: takes(1, 1),
		Long: `Replaces the stored accounts with those of the backup, completely or not at all.
Accounts that were added since are removed, and those that were disabled since are
enabled again. FILE may be - for standard input.

Tokens and API keys come back only with --tokens, since those revoked after the backup
was made come back with them.`,
		Example: "  caddy gatehouse restore /var/backups/gatehouse.jsonl",
	}
	withTokens := cmd.Flags().Bool("tokens", false, "Bring the backup's tokens back too")
	return clientCommand(cmd, func(c *client, args []string) error {
		result, err := upload[admin.Restored](c, "Restoring", args[0], fmt.Sprint("restore?tokens=", *withTokens))
		if err != nil {
			return err
		}
		return report(c, result, func() {
			c.say("Accounts: %d added, %d changed, %d unchanged, %d removed.", result.Added, result.Changed, result.Unchanged, len(result.Removed))
			if len(result.Removed) > 0 {
				c.say("Removed: %s", strings.Join(result.Removed, ", "))
			}
			c.say("Tokens: %d restored, %d left out.", result.Tokens, result.Skipped)
			c.listEndedKeys(result.EndedKeys)
			if len(result.MissingKeys) > 0 {
				remedy := "Restore with --tokens to bring them back."
				if *withTokens {
					remedy = "Their accounts are gone, disabled or have another password here."
				}
				c.say("These API keys of the backup do not work: %s. %s", strings.Join(result.MissingKeys, ", "), remedy)
			}
		})
	})
}
