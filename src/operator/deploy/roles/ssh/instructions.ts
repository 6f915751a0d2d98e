import { type Instructions, WINNOW_ON_COMPUTERS } from '../../gateway/instructions.ts';

export const instructions: Instructions = {
  title: 'titleObfuscatedSsh',
  about: ['aboutHiddenSsh', 'aboutNoUdp'],
  clientsFor: () => WINNOW_ON_COMPUTERS,
};
