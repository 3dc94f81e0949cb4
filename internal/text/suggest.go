package text

import (
	"strings"

	"github.com/agnivade/levenshtein"
)

// Suggest returns the remedy for a word that is not among valid: the nearest
// spelling if one is close, and otherwise the whole list.
func Suggest[T ~string](word string, valid []T) string {
	names := make([]string, len(valid))
	folded := fold(word)
	best, least := "", 1+(len(folded)+2)/3
	for i, candidate := range valid {
		names[i] = string(candidate)
		other := fold(names[i])
		if len(folded) > 4*len(other) {
			continue
		}
		distance := levenshtein.ComputeDistance(folded, other)
		if min(len(folded), len(other)) >= 4 && (strings.Contains(other, folded) || strings.Contains(folded, other)) {
			distance = min(distance, 2)
		}
		if distance < least {
			best, least = names[i], distance
		}
	}
	if best != "" {
		return "did you mean " + best + "?"
	}
	return "expected one of " + strings.Join(names, ", ")
}

// fold drops what tells snake_case, kebab-case and camelCase apart.
func fold(word string) string {
	return strings.ToLower(strings.NewReplacer("_", "", "-", "", " ", "").Replace(word))
}
