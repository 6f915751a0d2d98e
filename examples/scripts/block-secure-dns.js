// Blocks a host of DNS over HTTPS and TLS, so that a browser goes back to the name server that winnow runs.
const NAMES = ['dns.google'];
const ADDRESSES = ['8.8.8.8', '8.8.4.4', '2001:4860:4860::8888', '2001:4860:4860::8844'];
const SECURE_PORTS = [443, 853];

/** @type {import('winnow-proxy/script').OnQuery} */
export const onQuery = ({ name }) => ({ block: winnow.inDomain(name, NAMES) });

/** @type {import('winnow-proxy/script').OnAddress} */
export const onAddress = ({ host, name, port }) => ({
  block: SECURE_PORTS.includes(port) && (winnow.inDomain(name, NAMES) || winnow.inNetwork(host, ADDRESSES)),
});
