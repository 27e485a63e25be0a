package admin

import (
	"cmp"
	"errors"
	"slices"
	"strconv"
	"time"

	"github.com/gatehouse/gatehouse/internal/access"
	"github.com/gatehouse/gatehouse/internal/accounts"
	"github.com/gatehouse/gatehouse/tokenstore"
)

const (
	defaultPage, maxPage = 1000, 10_000
	// maxScan bounds the tokens that one page looks at, when few of them are wanted.
	maxScan = 100_000
)

// A TokenPage is a part of the list of working tokens. Only the last has no Next.
type TokenPage struct {
	Tokens []Token `json:"tokens"`
	Next   string  `json:"next,omitempty"`
}

// A tokenListing is one request for a page of tokens.
type tokenListing struct {
	*call
	limit int
	// account is the folded name of the only account whose tokens are wanted, if not empty.
	account  string
	keysOnly bool
	// endsBy leaves out the tokens that work for longer, if not zero.
	endsBy time.Time

	owners snapshot
	page   TokenPage
}

func (c *call) listTokens() error {
	listing, err := c.newTokenListing()
	if err != nil {
		return err
	}
	err = listing.fillFromIndex()
	if errors.Is(err, tokenstore.ErrNotIndexed) {
		err = listing.fillByScan()
	}
	if err != nil {
		return err
	}
	page := listing.page
	slices.SortFunc(page.Tokens, func(a, b Token) int { return a.Issued.Compare(b.Issued) })
	if err := c.addLastUses(page.Tokens); err != nil {
		return err
	}
	return ok(c, page)
}

func (c *call) newTokenListing() (*tokenListing, error) {
	query := c.r.URL.Query()
	listing := &tokenListing{call: c, owners: snapshot{}, page: TokenPage{Tokens: []Token{}, Next: query.Get("cursor")}}

	var err error
	listing.limit, err = strconv.Atoi(cmp.Or(query.Get("limit"), strconv.Itoa(defaultPage)))
	if err != nil || listing.limit < 1 || listing.limit > maxPage {
		return nil, badRequest("the limit must be a number from 1 to %d", maxPage)
	}
	listing.keysOnly, err = c.flag("keys")
	if err != nil {
		return nil, err
	}
	expiring, err := c.duration("expiring")
	if err != nil {
		return nil, err
	}
	if expiring > 0 {
		listing.endsBy = c.Now().Add(expiring)
	}
	if query.Has("account") {
		owner, err := c.Registry.Get(c.ctx, query.Get("account"))
		if err != nil {
			return nil, err
		}
		listing.account = accounts.Key(owner)
		listing.owners[listing.account] = owner
	}
	return listing, nil
}

// fillFromIndex lists one account's tokens without a scan, if they fit on the first page.
// Otherwise it returns tokenstore.ErrNotIndexed.
func (l *tokenListing) fillFromIndex() error {
	if l.account == "" || l.page.Next != "" {
		return tokenstore.ErrNotIndexed
	}
	records, err := l.TokensOf(l.r.Context(), accounts.Epochs(l.owners[l.account]))
	if err != nil {
		return err
	}
	if len(records) > l.limit {
		return tokenstore.ErrNotIndexed
	}
	return l.add(records)
}

// fillByScan reads all tokens from the cursor on, until the page is full.
func (l *tokenListing) fillByScan() error {
	for scanned := 0; scanned < maxScan && len(l.page.Tokens) < l.limit; {
		records, next, err := l.Store.ListTokens(l.r.Context(), l.page.Next, l.limit-len(l.page.Tokens))
		if err != nil {
			return err
		}
		if err := l.add(records); err != nil {
			return err
		}
		l.page.Next = next
		if next == "" {
			break
		}
		scanned += max(len(records), 1)
	}
	return nil
}

// add puts those of the records on the page that are wanted and work.
func (l *tokenListing) add(records []tokenstore.Token) error {
	for _, record := range records {
		otherAccount := l.account != "" && record.Account != l.account
		if otherAccount || (l.keysOnly && record.Name == "") {
			continue
		}
		owner, err := l.ownerOf(record)
		if err != nil {
			return err
		}
		credential, works := accounts.ValidCredential(owner, record, l.Now())
		endsLater := !l.endsBy.IsZero() && accounts.End(credential, record).After(l.endsBy)
		if !works || endsLater {
			continue
		}
		err = l.Checker.CheckAgainstConfig(l.ctx, record)
		if errors.Is(err, access.ErrInvalid) {
			continue
		}
		if err != nil {
			return err
		}
		l.page.Tokens = append(l.page.Tokens, showToken(record, owner, credential))
	}
	return nil
}

// ownerOf returns the zero account for a token whose account is gone.
func (l *tokenListing) ownerOf(record tokenstore.Token) (accounts.Account, error) {
	if owner, known := l.owners[record.Account]; known {
		return owner, nil
	}
	owner, err := l.Registry.Get(l.ctx, record.Account)
	if err != nil && !errors.Is(err, accounts.ErrNotFound) {
		return owner, err
	}
	l.owners[record.Account] = owner
	return owner, nil
}
