// Keeps programs on IPv4: every name has no IPv6 address.
// An empty answer, since `block` says that the name does not exist, and some resolvers then give up on IPv4 too.

/** @type {import('winnow-proxy/script').OnQuery} */
export const onQuery = ({ type }) => (type === 'AAAA' ? { answer: [] } : undefined);
