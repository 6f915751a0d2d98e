// Marks the title of every page of the intercepted hosts. All other responses stream through untouched.
// It needs `intercept` in the config: see docs/interception.md.

/** @type {import('winnow-proxy/script').WantsResponseBody} */
export const wantsResponseBody = ({ status, headers }) =>
  status === 200 && String(headers['content-type']).startsWith('text/html');

/** @type {import('winnow-proxy/script').OnResponse} */
export const onResponse = ({ body }) => {
  if (!body) return;
  // Latin-1 gives back every byte as it was, whatever the page's own encoding.
  const page = winnow.text(body, 'latin1').replace(/<title[^>]*>/i, '$&[intercepted] ');
  return { body: winnow.bytes(page, 'latin1'), headers: { etag: null, 'cache-control': 'no-store' } };
};
