package admin

import (
	"github.com/gatehouse/gatehouse/internal/accounts"
	"github.com/gatehouse/gatehouse/internal/admin/accountcsv"
)

const maxImport = 64 << 20

// Imported says what an import did, or would do.
type Imported struct {
	accounts.Tally
	IgnoredColumns []string `json:"ignored_columns"`
	// Windows1252 is set if the file did not say what its encoding is.
	Windows1252 bool    `json:"windows_1252"`
	DryRun      bool    `json:"dry_run"`
	EndedKeys   []Token `json:"ended_keys,omitempty"`
}

func (c *call) importAccounts() error {
	dryRun, err := c.flag("dry_run")
	if err != nil {
		return err
	}
	data, err := c.body(maxImport)
	if err != nil {
		return err
	}
	file := accountcsv.Read(data)
	tally, err := c.Registry.Import(c.ctx, file.Rows, file.Faults, dryRun)
	if err != nil {
		return err
	}
	result := Imported{Tally: tally, IgnoredColumns: append([]string{}, file.Ignored...), Windows1252: file.Windows1252, DryRun: dryRun}
	if !dryRun {
		c.auditTally("import", tally)
		result.EndedKeys = c.endedKeys(snapshotOf(tally.Replaced), snapshotOf(tally.Written))
	}
	return ok(c, result)
}

func (c *call) auditTally(action string, tally accounts.Tally) {
	for _, a := range tally.Written {
		c.auditChange(action, a.Name, describe(a))
	}
	for _, name := range tally.SignedOut {
		c.auditRevocation(action, name)
	}
	c.surveyAccounts()
}
