// An inbound, outbound or carrier that a program brings through the library. No file can describe one: its options
// bear the module that would otherwise be loaded by their `type`.

/** No built-in type starts so. */
export const OWN_PREFIX = 'x-';

export const isOwnType = (type: string): boolean => type.startsWith(OWN_PREFIX);

export function ownModuleOf<Module>(options: { readonly type: string }): Module | undefined {
  return (options as { readonly module?: Module }).module;
}
