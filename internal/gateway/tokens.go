package gateway

import (
	"context"
	"errors"
	"time"

	"github.com/gatehouse/gatehouse/tokenstore"
)

// scanPage is how many tokens a scan of the whole store reads at once.
const scanPage = 5000

// TokensOf returns the stored tokens of some epochs, or tokenstore.ErrNotIndexed if
// finding them takes a scan of all tokens.
func (g *Gateway) TokensOf(ctx context.Context, epochs []tokenstore.Epoch) ([]tokenstore.Token, error) {
	if index, ok := g.Store.(tokenstore.TokenIndex); ok {
		return index.TokensOf(ctx, epochs)
	}
	count, err := g.Store.CountTokens(ctx, epochs, g.Now())
	if err != nil || count == 0 {
		return nil, err
	}
	return nil, tokenstore.ErrNotIndexed
}

// KeysOf returns the API keys among the stored tokens of some epochs.
func (g *Gateway) KeysOf(ctx context.Context, epochs []tokenstore.Epoch) ([]tokenstore.Token, error) {
	tokens, err := g.TokensOf(ctx, epochs)
	if errors.Is(err, tokenstore.ErrNotIndexed) {
		tokens, err = g.scanKeys(ctx, g.Now())
	}
	if err != nil {
		return nil, err
	}
	wanted := map[tokenstore.Epoch]bool{}
	for _, epoch := range epochs {
		wanted[epoch] = true
	}
	var keys []tokenstore.Token
	for _, token := range tokens {
		if token.Name != "" && wanted[token.Epoch] {
			keys = append(keys, token)
		}
	}
	return keys, nil
}

// apiKeys returns the stored API keys that are unexpired at now.
func (g *Gateway) apiKeys(ctx context.Context, now time.Time) ([]tokenstore.Token, error) {
	if index, ok := g.Store.(tokenstore.TokenIndex); ok {
		return index.APIKeys(ctx, now)
	}
	return g.scanKeys(ctx, now)
}

// scanKeys finds the unexpired API keys by reading every token.
func (g *Gateway) scanKeys(ctx context.Context, now time.Time) ([]tokenstore.Token, error) {
	var keys []tokenstore.Token
	seen := map[tokenstore.TokenID]bool{} // a token may be on two pages
	for cursor := ""; ; {
		page, next, err := g.Store.ListTokens(ctx, cursor, scanPage)
		if err != nil {
			return nil, err
		}
		for _, token := range page {
			if token.Name != "" && now.Before(token.Expires) && !seen[token.ID()] {
				seen[token.ID()] = true
				keys = append(keys, token)
			}
		}
		if next == "" {
			return keys, nil
		}
		cursor = next
	}
}
