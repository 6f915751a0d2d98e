// Apart from the table of methods, so that the invited person's page carries no more than this.

/** Outline's apps know neither XChaCha20 nor the 2022 methods. */
export const isOutlineCipher = (method: string): boolean => /^(chacha20-ietf-poly1305|aes-\d+-gcm)$/.test(method);
