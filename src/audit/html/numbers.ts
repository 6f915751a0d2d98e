export const percent = (share: number): string => `${Number((share * 100).toFixed(share < 1 ? 1 : 0))}%`;

/** As in 950, 1.5k and 12M. */
export const compact = new Intl.NumberFormat('en', { notation: 'compact', maximumSignificantDigits: 3 }).format;
