/** The one answer to an unknown path and to a wrong secret. */
export const NOT_FOUND = { code: 'ResourceNotFound', message: 'that path does not exist' } as const;
