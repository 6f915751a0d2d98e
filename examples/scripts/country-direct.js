// Sends one country direct. It needs `countries` in the config, or --countries.
// A name has no country, and looking it up here would show it to the local resolver, so names go by their ending.
const COUNTRY = 'DE';
const ENDING = 'de';

/** @type {import('winnow-proxy/script').OnAddress} */
export const onAddress = ({ host }) => ({
  direct: winnow.country(host) === COUNTRY || winnow.inDomain(host, ENDING),
});
