import type { Instructions } from '../../role.ts';

export const instructions: Instructions = {};
