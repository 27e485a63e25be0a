package accounts

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/gatehouse/gatehouse/tokenstore"
)

// A Patch sets the fields of an account that are not nil.
type Patch struct {
	Email *string   `json:"email,omitempty"`
	Login *string   `json:"login,omitempty"`
	Roles *[]string `json:"roles,omitempty"`
	// Allow has addresses and ranges. An empty list allows all.
	Allow    *[]string `json:"allow,omitempty"`
	Disabled *bool     `json:"disabled,omitempty"`
	// PasswordHash is not taken from JSON, where the password itself is sent.
	PasswordHash *string `json:"-"`
}

// Apply patches an account.
func (p Patch) Apply(a *Account) error {
	set(&a.Email, p.Email)
	set(&a.Login, p.Login)
	set(&a.Roles, p.Roles)
	set(&a.Disabled, p.Disabled)
	if p.Allow != nil {
		var err error
		a.Allow, err = ParseNetworks(*p.Allow)
		if err != nil {
			return err
		}
	}
	if p.PasswordHash == nil {
		return nil
	}
	if a.Type == tokenstore.Application {
		return invalid("password_hash", "%q is an application, which has a generated secret and no password; use `account rotate`", a.Name)
	}
	if len(a.Credentials) == 0 || a.Credentials[0].Hash != *p.PasswordHash {
		a.Credentials = []tokenstore.Credential{{Hash: *p.PasswordHash}}
	}
	return nil
}

func set[T any](field, value *T) {
	if value != nil {
		*field = *value
	}
}

// A Row is one account of a file.
type Row struct {
	// Number is the row's place in the file, from 1.
	Number int
	Name   string
	Patch
}

// A RowFault is something wrong with one cell of a file.
type RowFault struct {
	Row    int    `json:"row"`
	Column string `json:"column"`
	Text   string `json:"error"`
}

// RowFaults is all that is wrong with a file.
type RowFaults []RowFault

func (f RowFaults) Error() string {
	return fmt.Sprintf("nothing was imported: the file has faults (%d)", len(f))
}

// Unwrap marks the faults as errors that the caller can fix.
func (RowFaults) Unwrap() error { return ErrInvalid }

// Import adds a technician for each new name and patches the other accounts:
// all rows or none. With faults found earlier it only looks for more.
func (r *Registry) Import(ctx context.Context, rows []Row, earlier RowFaults, dryRun bool) (tally Tally, err error) {
	err = r.transact(ctx, func(c *commit) error {
		config := r.Config()
		records, err := r.recordsToImport(ctx, config, rows)
		if err != nil {
			return err
		}
		var faults RowFaults
		tally, c.changes, faults = planImport(config, records, rows, r.now())
		faults = slices.Concat(earlier, faults)
		if len(faults) > 0 {
			slices.SortStableFunc(faults, func(a, b RowFault) int { return a.Row - b.Row })
			return faults
		}
		if dryRun {
			c.changes = nil
		}
		return nil
	})
	return tally, err
}

func planImport(config *Config, records map[string]Account, rows []Row, now time.Time) (tally Tally, changes []change, faults RowFaults) {
	firstRow := make(map[string]int, len(rows))
	for _, row := range slices.Backward(rows) {
		firstRow[tokenstore.Fold(row.Name)] = row.Number
	}
	// Accounts in the file give up their keys first, so that two may swap emails.
	taken := newOwners(config, records)
	for name, record := range records {
		if _, inFile := firstRow[name]; !inFile && !record.Declared {
			_ = taken.claim(record) // a clash that is there already is not this file's fault
		}
	}
	for _, row := range rows {
		name := tokenstore.Fold(row.Name)
		a, err := patchRow(config, records[name], row)
		noteRevocation(records[name], &a, now)
		if first := firstRow[name]; err == nil && first != row.Number {
			err = invalid("name", "%q is in row %d too", row.Name, first)
		}
		if err == nil {
			err = taken.claim(a)
		}
		if fault, ok := errors.AsType[*Fault](err); ok {
			if other, ok := firstRow[fault.storedOwner]; ok && fault.storedOwner != "" {
				fault.Text = fmt.Sprintf("the same %s is in row %d", fault.Field, other)
			}
			faults = append(faults, RowFault{row.Number, fault.Field, fault.Text})
		} else if tally.count(records[name], a) {
			changes = append(changes, change{records[name], a})
		}
	}
	return tally, changes, faults
}

func patchRow(config *Config, a Account, row Row) (Account, error) {
	if declared, ok := config.named(tokenstore.Fold(row.Name)); ok {
		return Account{}, readOnly(declared)
	}
	if a.Name == "" || a.Declared {
		a = Account{Name: row.Name, Type: tokenstore.Technician}
	}
	if err := row.Apply(&a); err != nil {
		return a, err
	}
	return Clean(a)
}
