/** One spelling for each name: lower case, without the final dot. Nothing if DNS cannot carry it. */
export function normalName(name: string): string | undefined {
  const bare = name.endsWith('.') ? name.slice(0, -1) : name;
  return bare.length <= 253 && /^[!-\-/-~]{1,63}(\.[!-\-/-~]{1,63})*$/.test(bare) ? bare.toLowerCase() : undefined;
}
